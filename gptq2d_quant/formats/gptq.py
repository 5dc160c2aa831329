"""The layout of AutoGPTQ and GPTQModel."""

from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.formats.base import Format, Schemes
from gptq2d_quant.formats.packing import pack
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.rounding.layer import Quantized, Scheme


class Gptq(Format):
    bits = (2, 3, 4, 8)

    def scale_dtypes(self, model_dtype: torch.dtype) -> tuple[torch.dtype, ...]:
        return (model_dtype, torch.float16)

    def refusal(self, schemes: Schemes, ignored: list[Layer]) -> str | None:
        if len(set(schemes.values())) > 1:
            return "transformers loads it with one scheme for all layers"
        if {layer.role for layer in ignored} & {layer.role for layer in schemes}:
            return "a layer must be ignored in every block or in none"
        for layer, scheme in schemes.items():
            if layer.fused:
                return "transformers cannot load fused experts from it"
            if any(side * scheme.bits % 32 for side in layer.shape):
                shape = "×".join(map(str, layer.shape))
                return (
                    f"{layer.name} is {shape}, which {scheme.bits}-bit codes do not pack into words"
                )
        return None

    def tensors(self, layer: Layer, quantized: Quantized, dtype: torch.dtype) -> dict[str, Tensor]:
        grid, columns = quantized.grid, layer.shape[1]
        # Version 1 stores zero − 1 and so cannot hold the lowest zero point. It is used for
        # symmetric grids, which vLLM takes; asymmetric ones get version 2.
        zeros = (
            torch.full_like(grid.scales, -1, dtype=torch.int8) if grid.zeros is None else grid.zeros
        )
        return {
            "qweight": pack(quantized.codes, grid.bits).T,
            "qzeros": pack(zeros.T, grid.bits),
            "scales": grid.scales.T.half(),
            "g_idx": torch.arange(columns, dtype=torch.int32) // (columns // grid.scales.shape[1]),
        }

    def config(self, model: StreamedModel, schemes: Schemes) -> dict[str, Any]:
        scheme = next(iter(schemes.values()))
        return {
            "quant_method": "gptq",
            "checkpoint_format": "gptq" if scheme.symmetric else "gptq_v2",
            "bits": scheme.bits,
            "group_size": scheme.group_size or -1,
            "sym": scheme.symmetric,
            "desc_act": False,
            "lm_head": False,
            "block_name_to_quantize": model.prefix,
            "modules_in_block_to_quantize": [list(dict.fromkeys(layer.role for layer in schemes))],
        }

    def vllm(self, scheme: Scheme) -> str:
        usual = scheme.bits in (4, 8) and scheme.group_size in (None, 32, 64, 128)
        return "Marlin" if usual and scheme.symmetric else "none"
