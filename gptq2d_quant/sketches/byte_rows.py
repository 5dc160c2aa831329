"""Rounding a Gram's rows to 8 bits, for processors that multiply bytes faster than floats."""

import numba
import numpy as np
import torch
from torch import Tensor

from gptq2d_quant.rounding.kernels.numba_kernel import OPTIONS, Array, torch_threads

_PARTS = 16  # runs of rows that threads share out


@numba.njit(parallel=True, **OPTIONS)
def _find_sizes(bits: Array, period: int, sizes: Array) -> None:
    """Without their sign, floats are ordered as their bits are, with NaN above all."""
    for part in numba.prange(_PARTS):
        size = sizes[part]
        for token in range(part * len(bits) // _PARTS, (part + 1) * len(bits) // _PARTS):
            row = bits[token]
            for channel in range(len(row) if token % period else 0):
                size[channel] = max(size[channel], np.int32(row[channel] & 0x7FFFFFFF))


@numba.njit(parallel=True, **OPTIONS)
def _round(rows: Array, inverse: Array, codes: Array) -> None:
    for token in numba.prange(len(rows)):
        row, code = rows[token], codes[token]
        for channel in range(len(row)):
            code[channel] = np.int32(np.rint(row[channel] * inverse[channel]))


def to_bytes(rows: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """Codes for float32 `rows`, and each channel's step. Every `period`-th row is left as zero."""
    rows = rows.detach().contiguous()
    sizes, codes = rows.new_zeros(_PARTS, rows.shape[1]), torch.empty_like(rows, dtype=torch.int8)
    with torch_threads():
        _find_sizes(rows.view(torch.int32).numpy(), period, sizes.view(torch.int32).numpy())
        steps = sizes.amax(0).clamp_(min=1e-30) / 127
        _round(rows.numpy(), steps.reciprocal().numpy(), codes.numpy())
    codes[::period] = 0
    return codes, steps
