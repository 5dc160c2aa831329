"""Any type, for a runtime that rotates each layer's input."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gptq2d_quant.grids.base import NumberType, Parameters, Quantized
from gptq2d_quant.rounding.grid import Grid
from gptq2d_quant.rounding.layer import FactoredMetric
from gptq2d_quant.rounding.rotation import Rotation


@dataclass(frozen=True)
class Rotated(NumberType):
    """Its codes and parameters are `plain`'s, of the rotated matrix.

    Weights, metrics and values stay in the model's own coordinates, so no stage need know of it.
    """

    plain: NumberType
    rotation: Rotation

    def __post_init__(self) -> None:
        for key in ("name", "bits", "group_size", "symmetric"):
            object.__setattr__(self, key, getattr(self.plain, key))

    @torch.no_grad()
    def quantize(self, weights: Tensor, metric: FactoredMetric, backend: str = "auto") -> Quantized:
        metric = self.rotation.metric(metric, self.span)
        rounded = self.plain.quantize(self.rotation.apply(weights), metric, backend)
        return Quantized(self, rounded.codes, rounded.parameters)

    def decode(self, codes: Tensor, parameters: Parameters, dtype: torch.dtype) -> Tensor:
        wide = torch.promote_types(dtype, torch.float32)
        return self.rotation.undo(self.plain.decode(codes, parameters, wide)).to(dtype)

    def grid(self, parameters: Parameters) -> Grid:
        """Of the rotated matrix."""
        return self.plain.grid(parameters)

    def on_grid(self, matrices: Tensor) -> Tensor:
        return self.rotation.apply(matrices)

    def size(self, shape: tuple[int, int]) -> int:
        return self.plain.size(shape)

    @property
    def span(self) -> int:
        return self.plain.span

    @property
    def continuous(self) -> tuple[str, ...]:
        return self.plain.continuous

    def __str__(self) -> str:
        return f"{self.plain} rotated"
