"""Whether `quantization_config` describes exactly what is stored, as a server would read it."""

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import torch
from compressed_tensors.compressors import compress_module
from compressed_tensors.quantization import QuantizationConfig, initialize_module_for_quantization
from torch import nn

from gptq2d_quant.formats.carried import linear_names
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.sources import WeightSource
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.tensors import dtype_name

Parts = dict[str, tuple[tuple[int, ...], torch.dtype]]


class _CompressedTensors:
    def __init__(self, settings: dict[str, Any], dtype: torch.dtype) -> None:
        config = QuantizationConfig.model_validate(settings)
        self._schemes, self._dtype = list(config.config_groups.values()), dtype
        self._ignores = _matcher(config.ignore or ())
        self._targets = [_matcher(scheme.targets) for scheme in self._schemes]
        self.parts = cache(self._parts)

    def group(self, name: str) -> int | None:
        if self._ignores(name):
            return None
        matches = (
            k for what in (name, "Linear") for k, takes in enumerate(self._targets) if takes(what)
        )
        return next(matches, None)

    def _parts(self, group: int, rows: int, columns: int) -> Parts:
        """What the library itself stores for such a layer."""
        layer: Any = nn.Linear(columns, rows, bias=False, device="meta", dtype=self._dtype)
        layer.quantization_scheme = self._schemes[group]
        initialize_module_for_quantization(layer, force_zero_point=False)
        compress_module(layer)
        return {part: (tuple(t.shape), t.dtype) for part, t in layer.state_dict().items()}


class _Gptq:
    def __init__(self, settings: dict[str, Any], dtype: torch.dtype) -> None:
        self._bits, self._group_size = settings["bits"], settings["group_size"]
        self._endings = tuple(
            k for names in settings["modules_in_block_to_quantize"] for k in names
        )
        skipped = (rule for rule in settings.get("dynamic", ()) if rule.startswith("-:"))
        self._ignores = _matcher(f"re:{rule[2:]}" for rule in skipped)

    def group(self, name: str) -> int | None:
        return 0 if name.endswith(self._endings) and not self._ignores(name) else None

    def parts(self, group: int, rows: int, columns: int) -> Parts:
        groups = columns // self._group_size if self._group_size > 0 else 1
        return {
            "qweight": ((columns * self._bits // 32, rows), torch.int32),
            "qzeros": ((groups, rows * self._bits // 32), torch.int32),
            "scales": ((groups, rows), torch.float16),
            "g_idx": ((columns,), torch.int32),
        }


_METHODS = {"compressed-tensors": _CompressedTensors, "gptq": _Gptq}


def declaration_problem(
    stored: WeightSource, model: StreamedModel, layers: Iterable[Layer]
) -> str | None:
    """`stored` is a folder as it lies, and `layers` were rounded for it."""
    settings = stored.config.get("quantization_config")
    if not settings:
        scaled = any(
            key.endswith((".weight_scale", ".qweight", "_scales")) for key in stored.headers
        )
        return "config.json does not say that it is quantized" if scaled else None
    if settings["quant_method"] == "mxfp4":
        return _mxfp4_problem(stored, model)
    shapes = {layer.stored: layer.shape for layer in layers}
    declared: Any = _METHODS[settings["quant_method"]](settings, model.stored_dtype)
    packed: dict[str, Parts] = {name: {} for name in shapes}
    dense = {}
    for key, header in stored.headers.items():
        name, _, part = key.rpartition(".")
        if name not in packed:
            dense[key] = header
        elif part != "bias":
            packed[name][part] = header.shape, header.dtype
    for name, parts in packed.items():
        if (group := declared.group(name)) is None:
            return f"{name} is packed, but config.json declares it dense"
        expected = declared.parts(group, *shapes[name])
        for part in sorted(parts.keys() | expected.keys()):
            if parts.get(part) != expected.get(part):
                found, wanted = (_describe(these.get(part)) for these in (parts, expected))
                return f"{name}.{part} is {found}, but by config.json it is {wanted}"
    for name in linear_names(model, dense):
        if declared.group(name) is not None:
            return f"{name} is dense, but config.json declares it packed"
    return None


def _mxfp4_problem(stored: WeightSource, model: StreamedModel) -> str | None:
    """Its loaders take every expert for packed, whatever else the config says."""
    stacks = (key for key, header in model.source.headers.items() if len(header.shape) == 3)
    dense = next((key for key in stacks if key in stored.headers), None)
    return dense and f"{dense} is dense, but config.json declares it packed"


def _matcher(targets: Iterable[str]) -> Callable[[str], bool]:
    """The library's own tries every target in turn, which is slow for 50,000 experts."""
    names = set(targets)
    patterns = [re.compile(name[3:]) for name in names if name.startswith("re:")]
    return lambda name: name in names or any(pattern.match(name) for pattern in patterns)


def _describe(part: tuple[tuple[int, ...], torch.dtype] | None) -> str:
    return f"{dtype_name(part[1])} {list(part[0])}" if part else "absent"
