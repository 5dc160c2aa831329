"""Rounding one weight matrix from its two factors: damping, ordering, scale search and sweep."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gptq2d_quant.rounding.grid import Grid, search_grid
from gptq2d_quant.rounding.metric import Metric, NotPositiveDefiniteError, Side
from gptq2d_quant.rounding.sweep import sweep_codes

# Below this share of its diagonal entry, a float32 pivot is mostly rounding error.
_LEAST_PIVOT = 1e-5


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

    def values(self, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.grid.dequantize(self.codes, dtype)

    def to(self, device: torch.device | str) -> "Quantized":
        zeros = None if self.grid.zeros is None else self.grid.zeros.to(device)
        return Quantized(
            self.codes.to(device), Grid(self.grid.scales.to(device), self.grid.bits, zeros)
        )


@dataclass(frozen=True)
class Axis:
    """A regularized factor, in the order that the sweep visits its indices."""

    order: Tensor
    side: Side
    damping: float  # as used, which is more than was asked for if that was too little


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
        matrix = gram.index_select(0, backward).index_select(1, backward).to(dtype)
        matrix.div_(scale).mul_(1 - shrinkage).diagonal().copy_(diagonal[backward] + damping)
        try:
            side = Side.from_reversed_gram(matrix, "the factor")
            if (side.pivots > _LEAST_PIVOT * (diagonal[order] + damping)).all():
                return Axis(order, side, damping)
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

    @property
    def _metric(self) -> Metric:
        return Metric(*(axis and axis.side for axis in (self.rows, self.columns)))

    def _ordered(self, matrix: Tensor) -> Tensor:
        for dim, axis in enumerate((self.rows, self.columns)):
            matrix = matrix.index_select(dim, axis.order) if axis else matrix
        return matrix

    def round(self, weight: Tensor, scheme: Scheme) -> Quantized:
        # A local error costs its column's pivot, not its diagonal entry: feedback undoes the rest.
        pivots = self.columns.side.pivots[self.columns.order.argsort()] if self.columns else None
        grid = self._grid(weight, scheme, pivots)
        if not self.rows and not self.columns:
            return _nearest(weight, grid)
        rows = self.rows.order if self.rows else slice(None)
        swept = Grid(grid.scales[rows], grid.bits, None if grid.zeros is None else grid.zeros[rows])
        order = self.columns.order if self.columns else None
        codes = sweep_codes(
            self._ordered(weight).to(self.dtype), self._metric, swept, self.backend, order
        )
        codes = codes.to(torch.int8)
        for dim, axis in enumerate((self.rows, self.columns)):
            codes = codes.index_select(dim, axis.order.argsort()) if axis else codes
        return Quantized(codes.contiguous(), grid)

    def round_plainly(self, weight: Tensor, scheme: Scheme) -> Quantized:
        """What `--sketch none` gives."""
        return _nearest(weight, self._grid(weight, scheme, None))

    def error(self, weight: Tensor, quantized: Quantized) -> float:
        """The metric's cost of the rounding."""
        return float(self._metric.cost(self._ordered(quantized.values(self.dtype).sub_(weight))))

    def _grid(self, weight: Tensor, scheme: Scheme, importance: Tensor | None) -> Grid:
        return search_grid(
            weight, scheme.bits, scheme.group_size, scheme.symmetric, importance, self.scale_dtypes
        )


def _nearest(weight: Tensor, grid: Grid) -> Quantized:
    return Quantized(grid.nearest(weight).to(torch.int8).contiguous(), grid)
