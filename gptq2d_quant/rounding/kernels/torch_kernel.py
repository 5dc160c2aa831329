"""Kernels in plain torch, for any device. They have no feedback inside a tile."""

from collections.abc import Callable

import torch
from torch import Tensor

from gptq2d_quant.rounding.kernels import Lattice
from gptq2d_quant.rounding.schedule import Kernel, Planes, Tiling, Wave

TILING = Tiling(1, 1, panel=64)


def _kernel(choose: Callable[[Tensor, Wave], tuple[Tensor, Tensor]]) -> Kernel:
    """`choose` maps corrected tiles to their rounded values and to what the sweep returns."""

    def kernel(planes: Planes, wave: Wave) -> None:
        X, R, C, Z = (planes.tiles(p, wave) for p in (planes.X, planes.R, planes.C, planes.Z))
        values, result = choose(X - R - C, wave)
        Z.copy_(result)
        R.copy_(values - X)
        C.add_(R)

    return kernel


def prepare(P: Tensor | None, Qt: Tensor | None, lattice: Lattice) -> tuple[Tiling, Kernel]:
    rows = torch.arange(lattice.scales.shape[1], device=lattice.scales.device)
    falling_groups = lattice.groups.flip(0)

    def choose(Y: Tensor, wave: Wave) -> tuple[Tensor, Tensor]:
        first = len(falling_groups) - 1 - wave.column
        i, group = rows[wave.row :][: wave.count], falling_groups[first:][: wave.count]
        scale, zero = (
            lattice.scales[:, i, group, None, None],
            lattice.zeros[:, i, group, None, None],
        )
        codes = (Y / scale).round_().add_(zero).clamp_(lattice.low, lattice.high)
        return (codes - zero) * scale, codes

    return TILING, _kernel(choose)


def joint_kernel(quantizer: Callable[[Tensor, Wave], Tensor]) -> Kernel:
    """Hand each wave's tiles to a caller's quantizer."""

    def choose(Y: Tensor, wave: Wave) -> tuple[Tensor, Tensor]:
        values = quantizer(Y[0], wave)
        if values.shape != Y.shape[1:]:
            raise ValueError(
                f"the quantizer returned {tuple(values.shape)} for tiles {tuple(Y.shape[1:])}"
            )
        return values.to(Y), values

    return _kernel(choose)
