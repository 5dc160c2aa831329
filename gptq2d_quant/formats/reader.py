"""Reading a packed checkpoint as if it were dense, so that it can be walked a block at a time."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.errors import UserError
from gptq2d_quant.formats.packing import unpack
from gptq2d_quant.model.checkpoint import Checkpoint, Header

_PARTS = (
    "weight_packed", "weight_scale", "weight_shape", "weight_zero_point", "weight_g_idx",
    "qweight", "qzeros", "scales", "g_idx",
)  # fmt: skip


class Dequantized(Checkpoint):
    """Shows each packed layer as one exact float32 `weight`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._packed = Checkpoint(name)
        self._settings: dict[str, Any] = self.config.pop("quantization_config", None) or {}
        self._check_supported()
        self._parts: dict[str, list[str]] = {}
        stored = self._packed.headers
        for key, header in stored.items():
            layer, _, part = key.rpartition(".")
            if part in ("weight_packed", "qweight"):
                keys = [f"{layer}.{other}" for other in _PARTS if f"{layer}.{other}" in stored]
                self._parts[f"{layer}.weight"] = keys
                for other in keys:
                    del self.headers[other]
                self.headers[f"{layer}.weight"] = Header(
                    header.file, self._shape(layer), torch.float32
                )

    def read(self, keys: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        for key in keys:
            if key not in self._parts:
                yield from self._packed.read([key])
                continue
            parts = {k.rpartition(".")[2]: t for k, t in self._packed.read(self._parts[key])}
            if "qweight" in parts:
                weight = self._from_gptq(parts)
                yield key, weight.T if self._conv1d(key) else weight
            else:
                yield key, self._from_compressed(key.removesuffix(".weight"), parts)

    def _check_supported(self) -> None:
        settings = self._settings
        method = settings.get("quant_method")
        groups = settings.get("config_groups", {}).values()
        packed = settings.get("format") == "pack-quantized" and not settings.get("transform_config")
        if method == "compressed-tensors" and packed:
            method = "activation" if any(g.get("input_activations") for g in groups) else None
        if method not in (None, "gptq"):
            raise UserError(
                f"{self.name} uses {method} quantization that eval cannot read; it reads dense, "
                "GPTQ and weight-only pack-quantized checkpoints"
            )

    def _conv1d(self, key: str) -> bool:
        return self.config.get("model_type") in ("gpt2", "openai-gpt") and ".c_" in key

    def _shape(self, layer: str) -> tuple[int, ...]:
        stored = self._packed.headers
        if f"{layer}.qweight" in stored:
            shape = (stored[f"{layer}.qweight"].shape[1], stored[f"{layer}.g_idx"].shape[0])
            return shape[::-1] if self._conv1d(layer) else shape
        return tuple(next(self._packed.read([f"{layer}.weight_shape"]))[1].tolist())

    def _from_gptq(self, parts: dict[str, Tensor]) -> Tensor:
        groups, scales = parts["g_idx"].long(), parts["scales"].T
        bits = 32 * len(parts["qweight"]) // len(groups)
        zeros = unpack(parts["qzeros"], bits, len(scales)).T.float()
        version = self._settings.get("checkpoint_format", self._settings.get("format"))
        zeros += version != "gptq_v2"
        codes = unpack(parts["qweight"].T, bits, len(groups)).float()
        return codes.sub_(zeros[:, groups]).mul_(scales[:, groups])

    def _from_compressed(self, layer: str, parts: dict[str, Tensor]) -> Tensor:
        rows, columns = parts["weight_shape"].tolist()
        scales, bits = (
            parts["weight_scale"],
            self._bits(layer, columns, parts["weight_packed"].shape[1]),
        )
        groups = parts.get(
            "weight_g_idx", torch.arange(columns) // (columns // scales.shape[1])
        ).long()
        values = unpack(parts["weight_packed"], bits, columns).float()
        if "weight_zero_point" in parts:
            values -= unpack(parts["weight_zero_point"].T, bits, rows).T[:, groups]
        return values.mul_(scales[:, groups])

    def _bits(self, layer: str, columns: int, words: int) -> int:
        def names_it(target: str) -> bool:
            return (
                bool(re.match(target[3:], layer)) if target.startswith("re:") else target == layer
            )

        groups = sorted(
            self._settings["config_groups"].values(),
            key=lambda g: not any(map(names_it, g["targets"])),
        )
        for bits in (group["weights"]["num_bits"] for group in groups):
            if -(-columns * bits // 32) == words:
                return bits
        raise UserError(f"{self.name}: {layer} fits none of the schemes in config.json")
