"""Dequantized weights in the model's own layout. As large as the original, and loads anywhere."""

import torch
from torch import Tensor

from gptq2d_quant.formats.base import Format
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.rounding.layer import Quantized, Scheme


class Dense(Format):
    def tensors(self, layer: Layer, quantized: Quantized, dtype: torch.dtype) -> dict[str, Tensor]:
        weight = quantized.values(dtype)
        return {"weight": weight.T if layer.transposed else weight}

    def vllm(self, scheme: Scheme) -> str:
        return "the ordinary dense kernels"
