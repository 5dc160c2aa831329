"""A rounded matrix, or a stack of them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gptq2d_quant.grids.base import NumberType, Parameters
from gptq2d_quant.rounding.grid import Grid
from gptq2d_quant.tensors import stacked


@dataclass(frozen=True)
class Quantized:
    type: NumberType
    codes: Tensor  # int8, [..., outputs, inputs]
    parameters: Parameters

    @staticmethod
    def plainly(type: NumberType, weight: Tensor) -> "Quantized":
        """Each weight at its nearest grid point, as `--sketch none` gives."""
        parameters = type.fit(weight, None)
        codes = type.grid(parameters).nearest(weight).to(torch.int8).contiguous()
        return Quantized(type, codes, parameters)

    @staticmethod
    def join(parts: list["Quantized"], rows: bool = False) -> "Quantized":
        """A stack of matrices or, with `rows`, the stack that `parts` are runs of rows of."""

        def joined(tensors: list[Tensor]) -> Tensor:
            return torch.cat(tensors, 1) if rows else stacked(tensors)

        first = parts[0]
        parameters = {key: joined([q.parameters[key] for q in parts]) for key in first.parameters}
        return Quantized(first.type, joined([q.codes for q in parts]), parameters)

    @property
    def grid(self) -> Grid:
        return self.type.grid(self.parameters)

    def values(self, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.grid.dequantize(self.codes, dtype)

    def to(self, device: torch.device | str) -> "Quantized":
        return self._each(lambda tensor: tensor.to(device))

    def __getitem__(self, index: int) -> "Quantized":
        return self._each(lambda tensor: tensor[index])

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Quantized":
        parameters = {key: change(tensor) for key, tensor in self.parameters.items()}
        return Quantized(self.type, change(self.codes), parameters)
