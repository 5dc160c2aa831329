"""What a checkpoint format provides."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.rounding.grid import Grid
from gptq2d_quant.rounding.layer import Quantized, Scheme

Schemes = dict[Layer, Scheme]


class Format(ABC):
    bits: tuple[int, ...] = (2, 3, 4, 5, 6, 7, 8)

    def scale_dtypes(self, model_dtype: torch.dtype) -> tuple[torch.dtype, ...]:
        """Dtypes that a scale passes through; the last is stored. Loaders cast to the model's."""
        return (model_dtype,)

    def refusal(self, schemes: Schemes, ignored: list[Layer]) -> str | None:
        """Why the format, or its loaders, cannot hold these layers."""
        return None

    @abstractmethod
    def tensors(self, layer: Layer, quantized: Quantized, dtype: torch.dtype) -> dict[str, Tensor]:
        """What is stored in place of the layer's weight, by the last part of each name."""

    def config(self, model: StreamedModel, schemes: Schemes) -> dict[str, Any] | None:
        """The `quantization_config` of config.json."""
        return None

    @abstractmethod
    def vllm(self, scheme: Scheme) -> str:
        """Which of vLLM's GPU kernels take a scheme, going by vLLM's source."""

    def size(self, layer: Layer, scheme: Scheme, dtype: torch.dtype) -> int:
        """Bytes that the layer will take."""
        m, n = layer.shape
        scales = torch.ones(
            m, n // (scheme.group_size or n), dtype=self.scale_dtypes(dtype)[-1], device="meta"
        )
        zeros = None if scheme.symmetric else scales.to(torch.int8)
        quantized = Quantized(
            torch.empty(m, n, dtype=torch.int8, device="meta"), Grid(scales, scheme.bits, zeros)
        )
        return sum(tensor.nbytes for tensor in self.tensors(layer, quantized, dtype).values())
