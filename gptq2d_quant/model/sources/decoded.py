"""A quantized source shown as a dense one. Its tensors decide what it is, not its config alone."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.errors import UserError
from gptq2d_quant.files import read_json
from gptq2d_quant.model.sources.base import Fetched, Header, View, WeightSource, without
from gptq2d_quant.model.sources.encodings import ENCODINGS, Encoded
from gptq2d_quant.model.sources.encodings.modelopt import smoothed
from gptq2d_quant.tensors import dtype_name

# What a runtime needs to round activations or its cache. A dense model has no place for them.
_RUNTIME_SCALES = re.compile(
    r"[._](input_(global_)?scale(_ub)?|(input|output|[qkv])_zero_point|activation_scale)$"
    r"|\.([qkv]|kv|prob|output)_scale$"
)
_WEIGHT_SCALES = re.compile(
    r"\.weight_(scale(_inv)?|zero_point|g_idx)$|\.(pre_quant_scale|svdquant_lora_a)$"
)


class Decoded(View):
    def __init__(
        self, stored: WeightSource, settings: dict[str, Any], found: list[Encoded], exact: bool
    ) -> None:
        super().__init__(stored)
        self._encoded = {encoded.key: encoded for encoded in found}
        self.config = without(
            stored.config, "quantization_config", "compression_config", "quantization"
        )
        self.decoded_from = " and ".join(sorted({encoded.kind for encoded in found})) or None
        groups = settings.get("config_groups", {}).values()
        self.rounds_activations = bool(found) and (
            "activation_scheme" in settings
            or settings.get("quant_method") == "modelopt"  # each layer's algorithm says
            or bool(settings.get("load_in_8bit"))
            or any(isinstance(g, dict) and g.get("input_activations") for g in groups)
        )
        self._dtype = torch.float32 if exact else _model_dtype(stored)
        owners = {key: encoded for encoded in found for key in encoded.parts.values()}
        for key, header in stored.headers.items():
            if encoded := owners.get(key):
                self.headers[encoded.key] = Header(header.file, encoded.shape, self._dtype)
            elif not _is_spare(key, settings, bool(found)):
                self.headers[key] = header

    def fetch(self, keys: Iterable[str]) -> Iterator[tuple[str, Fetched]]:
        for key in keys:
            if encoded := self._encoded.get(key):
                tensors = (tensor for _, tensor in self._inner.read(encoded.parts.values()))
                parts = dict(zip(encoded.parts, tensors, strict=True))
                yield key, partial(self._decode, encoded, parts)
            else:
                yield from self._inner.fetch([key])

    def _decode(self, encoded: Encoded, parts: dict[str, Tensor], device: torch.device) -> Tensor:
        parts = {name: tensor.to(device) for name, tensor in parts.items()}
        if len(encoded.shape) == 2:
            return encoded.decode(**parts).to(self._dtype).contiguous()
        # An expert at a time, since all of them in float32 are several times the block's size.
        stack = torch.empty(encoded.shape, dtype=self._dtype, device=device)
        for expert, matrix in enumerate(stack):
            own = {k: t[expert] if t.numel() > 1 else t for k, t in parts.items()}
            matrix.copy_(encoded.decode(**own))
        return stack


def as_dense(stored: WeightSource, exact: bool) -> WeightSource:
    settings = quantization_of(stored)
    found = [smoothed(stored, encoded) for find in ENCODINGS for encoded in find(stored, settings)]
    source = Decoded(stored, settings, found, exact) if found or settings else stored
    how = f" by {settings['quant_method']}" if "quant_method" in settings else ""
    if settings.get("transform_config") or settings.get("quantization_mode") == "online":
        raise UserError(
            f"{stored.name} is already quantized{how}, and its runtime transforms weights or "
            "activations as it goes; give the original model"
        )
    for key, header in source.headers.items():
        if _is_undecoded(key, header):
            raise UserError(
                f"{stored.name} is already quantized{how}, in a way that cannot be decoded: {key} "
                f"is {dtype_name(header.dtype)} {list(header.shape)}; give the original model"
            )
    return source


def quantization_of(source: WeightSource) -> dict[str, Any]:
    if (beside := source.folder / "hf_quant_config.json").is_file():
        return {"quant_method": "modelopt"} | read_json(beside).get("quantization", {})
    for config in (source.config, source.config.get("text_config") or {}):
        for key in ("quantization_config", "compression_config"):
            if key in config:
                return config[key] if isinstance(config[key], dict) and config[key] else {key: None}
    beside = source.folder / "quantize_config.json"  # where AutoGPTQ kept them
    return {"quant_method": "gptq"} | read_json(beside) if beside.is_file() else {}


def _model_dtype(source: WeightSource) -> torch.dtype:
    usable = (torch.float32, torch.float16, torch.bfloat16)
    for config in (source.config, source.config.get("text_config") or {}):
        named = getattr(torch, str(config.get("dtype") or config.get("torch_dtype")), None)
        if named in usable:
            return named
    dense = [header for header in source.headers.values() if header.dtype in usable]
    return max(dense, key=lambda header: header.size).dtype if dense else torch.bfloat16


def _is_spare(key: str, settings: dict[str, Any], decoded: bool) -> bool:
    if settings.get("format") == "dense" and _WEIGHT_SCALES.search(key):
        return True  # scales were fitted, but never applied
    return (decoded or "kv_cache_scheme" in settings) and bool(_RUNTIME_SCALES.search(key))


def _is_undecoded(key: str, header: Header) -> bool:
    if header.dtype.is_floating_point:
        return header.dtype.itemsize == 1 or bool(_WEIGHT_SCALES.search(key))
    packed = re.search(r"weight|_blocks$|\.W_q$|\.codes$|_proj$", key)
    return bool(packed) and len(header.shape) > 1 and header.dtype != torch.bool
