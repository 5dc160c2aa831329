"""Rotary embeddings and their scalings, in llama.cpp's terms."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from gptq2d_quant.errors import UserError

_ONLY_IN = {"llama3": "llama", "longrope": "phi3"}  # the architecture that reads their tensors
_PARTIAL = ("gptneox", "phi3")


def head_size(config: Any) -> int:
    return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads


def describe_rope(config: Any, architecture: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Keys under the architecture's name, and tensors. transformers has unified the spellings."""
    rope = getattr(config, "rope_parameters", None)
    if not rope:
        return {}, {}
    keys: dict[str, Any] = {}
    layer_type = "full_attention" if "full_attention" in rope else None
    if layer_type:
        local, rope = rope["sliding_attention"], rope[layer_type]
        if local["rope_type"] != "default":
            raise UserError("llama.cpp does not scale the rope of sliding-window layers")
        keys["rope.freq_base_swa"] = float(local["rope_theta"])
    kind, base = rope["rope_type"], float(rope["rope_theta"])
    share = rope.get("partial_rotary_factor", 1.0)
    if share != 1 and architecture not in _PARTIAL:
        raise UserError(f"llama.cpp's {architecture} has no partial_rotary_factor")
    size = int(head_size(config) * share)
    keys |= {"rope.dimension_count": size, "rope.freq_base": base}
    if kind in ("default", "dynamic"):  # which begins only past the model's context
        return keys, {}
    if kind not in ("linear", "yarn") and _ONLY_IN.get(kind) != architecture:
        raise UserError(f"llama.cpp's {architecture} has no rope scaling of type {kind}")
    if kind == "linear":
        return keys | {"rope.scaling.type": kind, "rope.scaling.factor": float(rope["factor"])}, {}
    frequencies, gain = ROPE_INIT_FUNCTIONS[kind](config, "cpu", layer_type=layer_type)
    if kind == "llama3":
        return keys, {"rope_freqs.weight": base ** (-torch.arange(0, size, 2) / size) / frequencies}
    original = rope["original_max_position_embeddings"]
    keys["rope.scaling.original_context_length"] = original
    if kind == "longrope":
        return keys | {"rope.scaling.attn_factor": float(gain)}, {
            f"rope_factors_{span}.weight": torch.tensor(rope[f"{span}_factor"]).float()
            for span in ("long", "short")
        }
    for key, fixed in (("beta_fast", 32), ("beta_slow", 1), ("truncate", True)):
        if rope.get(key) not in (None, fixed):
            raise UserError(f"llama.cpp's YaRN takes {key} as {fixed}, and this has {rope[key]}")
    factor = float(rope["factor"] or config.max_position_embeddings / original)
    return keys | {
        "rope.scaling.type": kind,
        "rope.scaling.factor": factor,
        "rope.scaling.attn_factor": gain / (1 + 0.1 * math.log(factor)),  # which llama.cpp applies
    }, {}
