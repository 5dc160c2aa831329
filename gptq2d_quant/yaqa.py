"""YAQA's rounding step, as a drop-in: `from gptq2d_quant import yaqa as ldlq`."""

from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.rounding.grid import check_matrix
from gptq2d_quant.rounding.schedule import Wave
from gptq2d_quant.rounding.sweep import check_tiles, sweep_tiles

__all__ = ["LDLQ_2hess"]


@torch.no_grad()
def LDLQ_2hess(
    W: Tensor,
    Lin: Tensor,
    Lout: Tensor,
    td_x: int,
    td_y: int,
    V: int,
    cb: Any,
    for_kernel: bool = True,
) -> tuple[Tensor, Tensor]:
    """Round `W` in `td_x`×`td_y` tiles with the codebook `cb`, from the last tile to the first.

    `Lin` and `Lout` are the strictly block lower triangular parts of the factors' block LDL.
    Returns the rounded matrix and the codebook's indices, m×(n/V).
    """
    for name, matrix in (("W", W), ("Lin", Lin), ("Lout", Lout)):
        check_matrix(matrix, name)
    check_tiles(W, td_x, td_y)
    m, n = W.shape
    if Lin.shape != (n, n) or Lout.shape != (m, m):
        raise ValueError(f"Lin must be {n}×{n} and Lout {m}×{m} for a {m}×{n} matrix")
    if V < 1 or td_y % V:
        raise ValueError(f"V = {V} does not divide td_y = {td_y}")
    if for_kernel and (td_x, td_y) != (16, 16):
        raise ValueError(f"for_kernel needs 16×16 tiles, not {td_x}×{td_y}")

    # A backward sweep is a forward one with both axes reversed, which reverses each tile too.
    order = torch.arange(td_x * td_y, device=W.device).flip(0)
    if for_kernel:
        order = order.view(2, 8, 2, 4, 2).permute(1, 3, 2, 0, 4).flatten()
    restore = order.argsort()
    Qidxs = torch.empty(m, n // V, dtype=cb.idx_dtype, device=W.device)
    index_tiles = Qidxs.view(m // td_x, td_x, n // td_y, td_y // V).transpose(1, 2)

    def quantize(tiles: Tensor, wave: Wave) -> Tensor:
        values, indices = cb.quantize(tiles.flatten(1).index_select(1, order))
        k = torch.arange(wave.count, device=W.device)
        where = (m // td_x - 1 - wave.row - k, n // td_y - 1 - wave.column + k)
        index_tiles[where] = indices.reshape(wave.count, td_x, -1).to(Qidxs)
        return values.reshape(wave.count, -1).index_select(1, restore).view(tiles.shape)

    exact = torch.promote_types(W.dtype, torch.float32)
    X, P, Qt = (matrix.to(W.device, exact).contiguous().flip(0, 1) for matrix in (W, Lout.T, Lin.T))
    hatW = sweep_tiles(X, P, Qt, (td_x, td_y), quantize)
    return hatW.flip(0, 1).to(W.dtype), Qidxs
