"""compressed-tensors, `pack-quantized`. We pack our own codes: its compressor would round again."""

from collections import defaultdict
from typing import Any

import torch
from compressed_tensors.quantization import QuantizationConfig
from torch import Tensor, nn

from gptq2d_quant.formats.base import Format, Schemes
from gptq2d_quant.formats.packing import pack
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.rounding.layer import Quantized, Scheme

# transformers takes the experts' scheme from the group whose regular expression names them.
_EXPERTS = r"re:.*\.experts\.\d+\..*"


class CompressedTensors(Format):
    def refusal(self, schemes: Schemes, ignored: list[Layer]) -> str | None:
        if any(layer.transposed for layer in schemes):
            return "transformers loads Conv1D layers from it as random weights"
        experts = {scheme for layer, scheme in schemes.items() if layer.fused}
        if len(experts) > 1:
            return "transformers needs one scheme for all experts"
        if any(not scheme.symmetric for scheme in experts):
            return "transformers cannot load asymmetric experts"
        if any(layer.fused for layer in ignored):
            return "transformers cannot load dense experts from it, so none may be ignored"
        return None

    def tensors(self, layer: Layer, quantized: Quantized, dtype: torch.dtype) -> dict[str, Tensor]:
        grid = quantized.grid
        tensors = {
            "weight_packed": pack(quantized.codes, grid.bits),
            "weight_scale": grid.scales.to(dtype),
            "weight_shape": torch.tensor(layer.shape),
        }
        if grid.zeros is not None:
            tensors["weight_zero_point"] = pack(grid.zeros.T, grid.bits).T
        return tensors

    def config(self, model: StreamedModel, schemes: Schemes) -> dict[str, Any]:
        # Runtimes differ in what they call a layer, so both of its names are listed.
        targets: dict[tuple[bool, Scheme], list[str]] = defaultdict(list)
        for layer, scheme in schemes.items():
            names = [_EXPERTS] if layer.fused else [layer.name, layer.stored]
            targets[bool(layer.fused), scheme] += names
        if len(set(schemes.values())) == 1:
            targets = {(False, next(iter(schemes.values()))): ["Linear"]}
        quantized = {layer.parameter for layer in schemes}
        ignore = []
        for name, empty in model.empty.items():
            path = name.removesuffix(".weight")
            if path == name or empty.ndim != 2 or name in quantized:
                continue
            if not isinstance(model.module.get_submodule(path), nn.Embedding):
                ignore += [
                    path,
                    *(k.removesuffix(".weight") for k, _ in model.sources.get(name, ())),
                ]
        config = {
            "quant_method": "compressed-tensors",
            "format": "pack-quantized",
            "quantization_status": "compressed",
            "config_groups": {
                f"group_{index}": _group(scheme, list(dict.fromkeys(names)))
                for index, ((_, scheme), names) in enumerate(targets.items())
            },
            "ignore": list(dict.fromkeys(ignore)),
        }
        QuantizationConfig.model_validate(config)
        return config

    def vllm(self, scheme: Scheme) -> str:
        usual = scheme.bits == 4 or (scheme.bits == 8 and scheme.symmetric)
        if not usual or scheme.group_size not in (None, 32, 64, 128):
            return "only the optional Humming kernels"
        return "Marlin" if scheme.group_size == 32 else "Marlin, Machete"


def _group(scheme: Scheme, targets: list[str]) -> dict[str, Any]:
    weights = {
        "type": "int",
        "num_bits": scheme.bits,
        "symmetric": scheme.symmetric,
        "strategy": "group" if scheme.group_size else "channel",
        "group_size": scheme.group_size,
    }
    return {"targets": targets, "format": "pack-quantized", "weights": weights}
