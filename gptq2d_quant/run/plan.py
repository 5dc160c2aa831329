"""Everything that can be known, or refused, from the config and the tensor headers."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from gptq2d_quant.console import size_text
from gptq2d_quant.errors import UserError
from gptq2d_quant.formats import FORMATS
from gptq2d_quant.formats.base import Format, Schemes
from gptq2d_quant.formats.writer import carried_keys
from gptq2d_quant.model.folds import Fold
from gptq2d_quant.model.layers import Layer, find_layers
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.run.schemes import (
    assign_schemes,
    fused_sets,
    fusion_warnings,
    matching,
    with_bits,
)
from gptq2d_quant.settings.schema import QuantizeSettings

_HEADER = 110  # bytes that name and describe a tensor in its file, roughly
_USUAL_WIDTHS = (2, 3, 4, 5, 6, 8)


@dataclass(frozen=True)
class Plan:
    """What the checkpoint will hold."""

    layers: list[Layer]  # all that could be quantized, ignored ones included
    schemes: Schemes
    dense: dict[str, str]  # the other matrices, and why
    format_name: str
    free: list[list[Layer]]  # sets whose width `target_bits` chooses
    widths: list[int]  # and what it chooses from
    notes: list[str]
    warnings: list[str]
    folds: tuple[Fold, ...] = ()  # where layers are balanced; known only once the model has run

    @property
    def format(self) -> Format:
        return FORMATS[self.format_name]

    def size(self, model: StreamedModel, target_bits: float | None = None) -> int:
        """Bytes of the checkpoint's weight files."""
        carried = carried_keys(model, list(self.schemes)).values()
        size: float = sum(model.source.headers[key].size for keys in carried for key in keys)
        size += _HEADER * (sum(map(len, carried)) + 3 * len(self.schemes))
        alike = Counter((layer.shape, scheme) for layer, scheme in self.schemes.items())
        examples = {layer.shape: layer for layer in self.schemes}
        for (shape, scheme), count in alike.items():
            size += count * self.format.size(examples[shape], scheme, model.stored_dtype)
        if target_bits and self.format_name != "dense":
            size += sum(k.entries * (target_bits - s.bits) for k, s in self.schemes.items()) / 8
        return int(size)

    def describe(self, model: StreamedModel) -> dict[str, Any]:
        chosen = {layer for group in self.free for layer in group}
        kinds = Counter((k.role, k.shape, s, k in chosen) for k, s in self.schemes.items())
        dense: dict[str, dict[str, Any]] = {}
        for name, reason in self.dense.items():
            if name in model.sources:  # a tied head takes no room of its own
                entry = dense.setdefault(reason, {"reason": reason, "tensors": [], "bytes": 0})
                entry["tensors"].append(name)
                entry["bytes"] += math.prod(model.empty[name].shape) * model.stored_dtype.itemsize
        return {
            "format": self.format_name,
            "schemes": [
                {
                    "layer": role,
                    "count": count,
                    "shape": list(shape),
                    "scheme": f"chosen bits, {str(scheme).partition(', ')[2]}"
                    if free
                    else str(scheme),
                    "vllm": "depends on the width" if free else self.format.vllm(scheme),
                }
                for (role, shape, scheme, free), count in kinds.items()
            ],
            "dense": list(dense.values()),
        }


def make_plan(model: StreamedModel, settings: QuantizeSettings) -> Plan:
    layers, dense = find_layers(model)
    reason = "transformers has no per-expert layout to load these experts from"
    dense |= {layer.parameter: reason for layer in layers if layer.stacked}
    layers = [layer for layer in layers if not layer.stacked]
    schemes = assign_schemes(layers, list(dense), settings)
    ignored = [layer for layer in layers if layer not in schemes]
    notes, warnings = [], fusion_warnings(layers, schemes)
    if settings.group_size == "auto":
        sizes = dict.fromkeys(str(scheme.group_size or "channel") for scheme in schemes.values())
        notes.append(f"Group size: {', '.join(sizes)}, the largest of 128, 64 and 32 that fits.")

    name: str = settings.format
    if name == "auto":
        name = "compressed-tensors"
        if any(layer.transposed for layer in schemes):
            name = "dense"
            warnings.append(
                "compressed-tensors cannot hold Conv1D layers, so the format is dense, which is no "
                "smaller than the original. --format gptq packs them, and needs gptqmodel to load."
            )
    free, widths = _free_widths(layers, schemes, FORMATS[name], settings)
    mixed = {layer: widths[k % len(widths)] for k, group in enumerate(free) for layer in group}
    unheld = {*widths, *(s.bits for k, s in schemes.items() if k not in mixed)} - set(
        FORMATS[name].bits
    )
    refusal = FORMATS[name].refusal(with_bits(schemes, mixed), ignored)
    if unheld or refusal:
        reason = f"it has no {min(unheld)}-bit codes" if unheld else refusal
        raise UserError(f"the {name} format cannot hold this: {reason}; change that or --format")

    total = sum(layer.entries for layer in layers)
    for tensor, reason in dense.items():
        entries = model.empty[tensor].numel()
        if model.block_of(tensor) is not None and entries * len(model.blocks) > total / 4:
            size = size_text(entries * model.stored_dtype.itemsize)
            warnings.append(f"{tensor} ({size}) stays dense: {reason}.")
    dense |= {layer.parameter: "ignored" for layer in ignored}
    return Plan(layers, schemes, dense, name, free, widths, notes, warnings)


def _free_widths(
    layers: list[Layer], schemes: Schemes, format: Format, settings: QuantizeSettings
) -> tuple[list[list[Layer]], list[int]]:
    """A layer whose bits an override sets keeps them, and so do the layers fused with it."""
    if settings.target_bits is None:
        return [], []
    widths = sorted(set(settings.allowed_bits or set(_USUAL_WIDTHS) & set(format.bits)))
    pinned = {
        layer
        for pattern, override in settings.overrides.items()
        if override.bits
        for layer in matching(pattern, layers, [])
    }
    free = [group for group in fused_sets(list(schemes)) if pinned.isdisjoint(group)]
    narrowest = with_bits(schemes, {layer: widths[0] for group in free for layer in group})
    if (least := average_bits(narrowest)) > settings.target_bits:
        raise UserError(
            f"target_bits {settings.target_bits} is out of reach: the allowed widths and "
            f"overrides need at least {least:.2f}"
        )
    return free, widths


def average_bits(schemes: Schemes) -> float:
    return sum(k.entries * s.bits for k, s in schemes.items()) / sum(k.entries for k in schemes)
