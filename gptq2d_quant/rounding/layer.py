"""Rounding one weight matrix from its two factors: damping, ordering, scale search and sweep."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gptq2d_quant.rounding.grid import Grid, search_grid, storable
from gptq2d_quant.rounding.metric import Metric, NotPositiveDefiniteError, Side
from gptq2d_quant.rounding.sweep import sweep_codes

# Below this share of its diagonal entry, a float32 pivot is mostly rounding error.
_LEAST_PIVOT = 1e-5
_PROBES = 96


@dataclass(frozen=True)
class Scheme:
    bits: int
    group_size: int | None  # None is one group a row
    symmetric: bool

    def __str__(self) -> str:
        groups = f"groups of {self.group_size}" if self.group_size else "per channel"
        return f"{self.bits} bits, {'' if self.symmetric else 'a'}symmetric, {groups}"


@dataclass(frozen=True)
class Quantized:
    codes: Tensor  # int8, outputs × inputs
    grid: Grid
    # What the weight's columns were multiplied by before rounding, if the layer was balanced.
    columns: Tensor | None = None

    def values(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """What stands in for the original weight."""
        if self.columns is None:
            return self.grid.dequantize(self.codes, dtype)
        exact = torch.promote_types(dtype, torch.float32)
        return self.grid.dequantize(self.codes, exact).div_(self.columns).to(dtype)

    def rescaled(self, factors: Tensor, dtypes: tuple[torch.dtype, ...]) -> "Quantized":
        """With the scales multiplied by `factors`, as nearly as `dtypes` hold them."""
        scales = storable(self.grid.scales * factors.to(self.codes.device), dtypes)
        return replace(self, grid=replace(self.grid, scales=scales.to(dtypes[-1])))

    def to(self, device: torch.device | str) -> "Quantized":
        zeros, columns = (
            None if part is None else part.to(device) for part in (self.grid.zeros, self.columns)
        )
        grid = Grid(self.grid.scales.to(device), self.grid.bits, zeros)
        return Quantized(self.codes.to(device), grid, columns)


@dataclass(frozen=True)
class Axis:
    """A regularized factor. Its `side` is in the order that the sweep visits its indices."""

    order: Tensor
    side: Side
    diagonal: Tensor
    damping: float  # as used, which is more than was asked for if that was too little

    @property
    def pivots(self) -> Tensor:
        """What a local error costs at each index: feedback undoes the rest of the diagonal."""
        return self.side.pivots[self.order.argsort()]

    def for_scaled(self, multipliers: Tensor) -> "Axis":
        """The same metric, for a weight whose indices were multiplied by `multipliers`."""
        c = multipliers.to(self.diagonal)[self.order]
        side = Side((self.side.unit * c[:, None]).div_(c), self.side.pivots / c.square())
        return replace(self, side=side, diagonal=self.diagonal / multipliers.square())


def _permuted(matrix: Tensor, rows: Tensor | None, columns: Tensor | None) -> Tensor:
    if rows is not None:
        matrix = matrix.index_select(0, rows)
    if columns is not None:  # `gather` runs on all threads, and `index_select` along rows does not
        matrix = matrix.gather(1, columns.expand(len(matrix), -1))
    return matrix


def order_and_factor(
    gram: Tensor, target: Tensor, shrinkage: float, damping: float, dtype: torch.dtype
) -> Axis | None:
    """Shrink toward the diagonal `target`, scale that to mean 1, damp, and sort by diagonal.

    Sensitive indices go first, while there are still many later ones to absorb their error.
    Returns `None` for a factor that is all zero.
    """
    if not (scale := float(target.double().mean())) > 0:
        return None
    diagonal = (torch.lerp(gram.diagonal().to(target), target, shrinkage).clamp(min=0) / scale).to(
        dtype
    )
    order = diagonal.argsort(descending=True, stable=True)
    backward = order.flip(0)
    while True:
        matrix = _permuted(gram, backward, backward).to(dtype)
        matrix.div_(scale).mul_(1 - shrinkage).diagonal().copy_(diagonal[backward] + damping)
        try:
            side = Side.from_reversed_gram(matrix, "the factor")
            if (side.pivots > _LEAST_PIVOT * (diagonal[order] + damping)).all():
                return Axis(order, side, diagonal + damping, damping)
        except NotPositiveDefiniteError:
            if damping > 1e6:
                raise
        del matrix
        damping = max(10 * damping, 1e-3)


@dataclass(frozen=True)
class Rounder:
    """A layer's factored metric, ready for any number of sweeps. A missing axis is the identity."""

    rows: Axis | None
    columns: Axis | None
    dtype: torch.dtype
    scale_dtypes: tuple[torch.dtype, ...]
    backend: str = "auto"
    multipliers: Tensor | None = None  # of the weight's columns; `columns` already allows for them

    def balanced(self, multipliers: Tensor) -> "Rounder":
        assert self.columns is not None
        return replace(self, columns=self.columns.for_scaled(multipliers), multipliers=multipliers)

    def round(self, weight: Tensor, scheme: Scheme) -> Quantized:
        axes = (self.rows, self.columns)
        if not any(axes):
            return self.round_plainly(weight, scheme)
        if self.multipliers is not None:
            weight = weight * self.multipliers
        rows, columns = (axis.order if axis else None for axis in axes)
        back = [axis.order.argsort() if axis else None for axis in axes]
        grid = self._grid(weight, scheme, self.columns.pivots if self.columns else None)
        zeros = None if grid.zeros is None else _permuted(grid.zeros, rows, None)
        codes = sweep_codes(
            _permuted(weight, rows, columns).to(self.dtype),
            Metric(*(axis.side if axis else None for axis in axes)),
            Grid(_permuted(grid.scales, rows, None), grid.bits, zeros),
            self.backend,
            columns,
        )
        return Quantized(
            _permuted(codes.to(torch.int8), *back).contiguous(), grid, self.multipliers
        )

    def round_plainly(self, weight: Tensor, scheme: Scheme) -> Quantized:
        """What `--sketch none` gives."""
        grid = self._grid(weight, scheme, None)
        return Quantized(grid.nearest(weight).to(torch.int8).contiguous(), grid)

    def error(self, weight: Tensor, quantized: Quantized) -> float:
        """The metric's cost of the rounding, from a few fixed probes of the columns.

        The exact cost would take longer than the sweep. This is within a percent or two.
        """
        n = weight.shape[1]
        signs = torch.randint(2, (n, _PROBES), generator=torch.Generator().manual_seed(0)) * 2 - 1
        probes = (torch.eye(n) if n <= _PROBES else signs / _PROBES**0.5).to(
            weight.device, self.dtype
        )
        if self.columns:
            side = self.columns.side
            probes = (side.unit.T @ (side.pivots.sqrt()[:, None] * probes))[
                self.columns.order.argsort()
            ]
        if self.multipliers is not None:
            probes = probes * self.multipliers[:, None]
        seen = quantized.values(self.dtype).sub_(weight) @ probes
        if self.rows:
            return float(Metric(self.rows.side, None).cost(seen[self.rows.order]))
        return float(seen.square().sum())

    def _grid(self, weight: Tensor, scheme: Scheme, importance: Tensor | None) -> Grid:
        return search_grid(
            weight, scheme.bits, scheme.group_size, scheme.symmetric, importance, self.scale_dtypes
        )
