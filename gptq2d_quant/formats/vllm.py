"""vLLM loads some layers as one matrix, so the formats that it serves give those one type."""

from collections import defaultdict

from gptq2d_quant.formats.base import Types
from gptq2d_quant.model.layers import Layer

_FUSED = (
    ("q_proj", "k_proj", "v_proj"),
    ("gate_proj", "up_proj"),
    ("w1", "w3"),
    ("q_a_proj", "kv_a_proj_with_mqa"),
    ("in_proj_qkv", "in_proj_z"),
    ("in_proj_b", "in_proj_a"),
)


def fused_sets(layers: list[Layer]) -> list[list[Layer]]:
    """All of a model's experts are one set."""
    sets: dict[object, list[Layer]] = defaultdict(list)
    for layer in layers:
        parent, _, leaf = layer.name.rpartition(".")
        siblings = next((names for names in _FUSED if leaf in names), leaf)
        sets["experts" if layer.is_expert else (parent, siblings)].append(layer)
    return list(sets.values())


def fusion_warnings(layers: list[Layer], types: Types) -> list[str]:
    split = [group for group in fused_sets(layers) if len(set(map(types.get, group))) > 1]
    kinds = dict.fromkeys(
        ", ".join(dict.fromkeys(layer.role for layer in group)) for group in split
    )
    return [
        f"vLLM fuses {kind} and needs one scheme for them all, so it will not load this checkpoint."
        for kind in kinds
    ]
