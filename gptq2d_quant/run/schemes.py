"""Which layers are quantized, and how."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from fnmatch import translate

from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError
from gptq2d_quant.formats.base import Schemes
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.rounding.layer import Scheme
from gptq2d_quant.settings.schema import QuantizeSettings

_GROUP_SIZES = (128, 64, 32)
# Siblings that vLLM loads as one matrix.
_FUSED = (
    ("q_proj", "k_proj", "v_proj"),
    ("gate_proj", "up_proj"),
    ("w1", "w3"),
    ("q_a_proj", "kv_a_proj_with_mqa"),
    ("in_proj_qkv", "in_proj_z"),
    ("in_proj_b", "in_proj_a"),
)


def _matcher(pattern: str) -> Callable[[str], object]:
    """A glob matches any run of whole dotted parts; `re:` starts a regular expression."""
    if not pattern.startswith("re:"):
        glob = re.compile(translate(f"*.{pattern}.*"))
        return lambda name: glob.match(f".{name}.")
    try:
        return re.compile(pattern[3:]).search
    except re.error as error:
        raise UserError(f"{pattern!r} is not a valid regular expression: {error}") from error


def matching(pattern: str, layers: list[Layer], dense: list[str]) -> list[Layer]:
    """The layers that `pattern` names. It must name one, or else one of the `dense` tensors."""
    matches = _matcher(pattern)
    found = [layer for layer in layers if matches(layer.name) or matches(layer.stored)]
    if not found and not any(matches(name.removesuffix(".weight")) for name in dense):
        names = some((layer.name for layer in layers), 7)
        raise UserError(f"the pattern {pattern!r} matches no layer that can be quantized: {names}")
    return found


def fitting_group_size(layers: list[Layer]) -> int:
    """The largest usual size that divides as many of the layers' widths as any does."""
    return max(_GROUP_SIZES, key=lambda size: sum(layer.shape[1] % size == 0 for layer in layers))


def assign_schemes(layers: list[Layer], dense: list[str], settings: QuantizeSettings) -> Schemes:
    ignored = {layer for pattern in settings.ignore for layer in matching(pattern, layers, dense)}
    base = settings.model_dump(include={"bits", "group_size", "symmetric"})
    wanted = {layer: dict(base) for layer in layers if layer not in ignored}
    if not wanted:
        raise UserError("no layer is left to quantize")
    for pattern, override in settings.overrides.items():
        for layer in wanted.keys() & matching(pattern, layers, []):
            wanted[layer] |= override.model_dump(exclude_none=True)
    usual = fitting_group_size(
        [k for k, values in wanted.items() if values["group_size"] == "auto"]
    )
    schemes = {}
    for layer, values in wanted.items():
        size, width = values["group_size"], layer.shape[1]
        if size == "auto":
            size = "channel" if width % usual else usual
        if size != "channel" and width % size:
            same = [k.shape[1] for k, other in wanted.items() if other["group_size"] == size]
            fits = [str(s) for s in (256, *_GROUP_SIZES, 16) if not any(w % s for w in same)]
            raise UserError(
                f"group size {size} does not divide the {width} inputs of {layer.name}; "
                f"these fit: {', '.join([*fits, 'channel'])}"
            )
        schemes[layer] = Scheme(
            values["bits"], None if size == "channel" else size, values["symmetric"]
        )
    return schemes


def fused_sets(layers: list[Layer]) -> list[list[Layer]]:
    """The layers, in sets that runtimes need to share a scheme. All experts are one set."""
    sets: dict[object, list[Layer]] = defaultdict(list)
    for layer in layers:
        parent, _, leaf = layer.name.rpartition(".")
        siblings = next((names for names in _FUSED if leaf in names), leaf)
        sets["experts" if layer.is_expert else (parent, siblings)].append(layer)
    return list(sets.values())


def fusion_warnings(layers: list[Layer], schemes: Schemes) -> list[str]:
    split = [group for group in fused_sets(layers) if len(set(map(schemes.get, group))) > 1]
    kinds = dict.fromkeys(
        ", ".join(dict.fromkeys(layer.role for layer in group)) for group in split
    )
    return [
        f"vLLM fuses {kind} and needs one scheme for them all, so it will not load this checkpoint."
        for kind in kinds
    ]


def with_bits(schemes: Schemes, bits: dict[Layer, int]) -> Schemes:
    return {layer: replace(s, bits=bits.get(layer, s.bits)) for layer, s in schemes.items()}
