"""Scaled integer grids, and the search for their scales."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gptq2d_quant.rounding.kernels import numba_kernels

_CANDIDATES = 32
_CHUNK = 1 << 22  # entries searched at a time, which bounds the temporaries


def code_range(bits: int) -> tuple[int, int]:
    if not isinstance(bits, int) or not 2 <= bits <= 8:
        raise ValueError(f"bits must be from 2 to 8, not {bits!r}")
    return -(1 << (bits - 1)), (1 << (bits - 1)) - 1


@dataclass(frozen=True)
class Grid:
    """The values `scale · (code − zero)`, for signed codes of `bits` bits.

    `scales` and `zeros` are [..., rows, groups]; the groups split a row into equal contiguous
    runs. `zeros` is `None` on a symmetric grid. Scales may be negative but not zero.
    """

    scales: Tensor
    bits: int
    zeros: Tensor | None = None

    def __post_init__(self) -> None:
        code_range(self.bits)
        if self.scales.ndim not in (2, 3):
            raise ValueError(f"scales must be [rows, groups], not {tuple(self.scales.shape)}")
        if self.zeros is not None and self.zeros.shape != self.scales.shape:
            raise ValueError("zeros and scales must have one shape")

    @staticmethod
    def fit(
        X: Tensor,
        bits: int,
        group_size: int | None = None,
        *,
        symmetric: bool = True,
        importance: Tensor | None = None,
        scale_dtype: torch.dtype | None = None,
    ) -> "Grid":
        """Search each group's scale for the least squared error, weighted by column `importance`.

        No `group_size` means one group a row. Scales are exact in `scale_dtype` (default: X's).
        """
        return search_grid(X, bits, group_size, symmetric, importance, (scale_dtype or X.dtype,))

    def nearest(self, X: Tensor) -> Tensor:
        """The codes, as floats, of the grid points nearest to `X`."""
        groups = X.to(torch.promote_types(X.dtype, torch.float32)).unflatten(
            -1, (self.scales.shape[-1], -1)
        )
        codes = (groups / self.scales.to(groups).unsqueeze(-1)).round_()
        if self.zeros is not None:
            codes += self.zeros.to(codes).unsqueeze(-1)
        return codes.clamp_(*code_range(self.bits)).flatten(-2)

    def dequantize(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """The values of `codes` [..., rows, columns]."""
        exact = torch.promote_types(dtype, torch.float32)
        values = codes.to(exact, copy=True).unflatten(-1, (self.scales.shape[-1], -1))
        if self.zeros is not None:
            values -= self.zeros.to(values).unsqueeze(-1)
        return values.mul_(self.scales.to(values).unsqueeze(-1)).flatten(-2).to(dtype)


def storable(scales: Tensor, dtypes: tuple[torch.dtype, ...]) -> Tensor:
    """The nearest scales that every one of `dtypes` holds exactly, none zero or infinite."""
    limits = [torch.finfo(dtype) for dtype in dtypes]
    smallest = max(1e-30, *(limit.smallest_normal * limit.eps for limit in limits))
    size = scales.abs().clamp(smallest, min(limit.max for limit in limits) / 2)
    for dtype in dtypes:
        size = size.to(dtype)
    return size.to(scales.dtype).copysign(scales)


def _multiples(bits: int, group_size: int) -> list[float]:
    """Multiples to try of the scale that just fits a group's range, 1 among them.

    Those below 1 clip. That pays more with fewer bits, and in long groups with their outliers.
    """
    step = {2: 0.024, 3: 0.02, 4: 0.015, 5: 0.01}.get(bits, 0.005) * (
        1.3 if group_size > 256 else 1
    )
    above = 4 if bits < 4 else 7
    return [1 + step * (above - k) for k in range(_CANDIDATES)]


def _candidates(
    groups: Tensor, bits: int, symmetric: bool, dtypes: tuple[torch.dtype, ...]
) -> tuple[Tensor, Tensor]:
    """Scales and zero points to try, each [rows, groups, candidates]."""
    low, high = code_range(bits)
    least, most = groups.amin(-1, keepdim=True), groups.amax(-1, keepdim=True)
    factors = groups.new_tensor(_multiples(bits, groups.shape[-1]))
    if symmetric:
        # The sign sends the largest weight to the lowest code, which has no positive twin.
        scales = storable(torch.where(most > -least, most, least) / low * factors, dtypes)
        return scales, torch.zeros_like(scales)
    least, most = least.clamp(max=0), most.clamp(min=0)  # a zero point must itself be a code
    scales = storable((most - least) / (high - low) * factors, dtypes)
    return scales, ((low + high) / 2 - (most + least) / 2 / scales).round().clamp(low, high)


def grid_errors(
    groups: Tensor, importance: Tensor, scales: Tensor, zeros: Tensor, low: int, high: int
) -> Tensor:
    """Weighted squared error of plain rounding under each candidate."""
    errors = torch.empty_like(scales)
    for k in range(scales.shape[-1]):
        scale, zero = scales[..., k, None], zeros[..., k, None]
        error = (groups / scale).round_().clamp_(low - zero, high - zero).mul_(scale).sub_(groups)
        errors[..., k] = error.square_().mul_(importance).sum(-1)
    return errors


@torch.no_grad()
def search_grid(
    X: Tensor,
    bits: int,
    group_size: int | None,
    symmetric: bool,
    importance: Tensor | None,
    dtypes: tuple[torch.dtype, ...],
) -> Grid:
    """`Grid.fit`, for scales that must survive several dtypes."""
    n = X.shape[-1]
    size = n if group_size is None else group_size
    if size < 1 or n % size:
        raise ValueError(f"group size {size} does not divide {n} columns")
    if importance is not None and importance.shape != (n,):
        raise ValueError(f"importance must hold one number for each of the {n} columns")
    exact = torch.promote_types(X.dtype, torch.float32)
    weights = X.new_ones(n, dtype=exact) if importance is None else importance.to(X.device, exact)
    compiled = numba_kernels() if X.is_cpu else None
    errors_of = compiled.grid_errors if compiled else grid_errors
    best_scales, best_zeros = [], []
    for rows in X.reshape(-1, n).split(max(1, _CHUNK // n)):
        groups = rows.to(exact).contiguous().view(len(rows), -1, size)
        scales, zeros = _candidates(groups, bits, symmetric, dtypes)
        errors = errors_of(groups, weights.reshape(-1, size), scales, zeros, *code_range(bits))
        best = errors.argmin(-1, keepdim=True)
        best_scales.append(scales.gather(-1, best).to(dtypes[-1]))
        best_zeros.append(zeros.gather(-1, best).to(torch.int8))
    shape = (*X.shape[:-1], n // size)
    return Grid(
        torch.cat(best_scales).view(shape),
        bits,
        None if symmetric else torch.cat(best_zeros).view(shape),
    )
