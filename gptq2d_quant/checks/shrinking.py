"""A config cut down to a toy of the same architecture, by what its keys are called.

What belongs to one attention head keeps its size, since rotary tables depend on it. The counts of
heads, experts and blocks fall, and the widths with them.
"""

import re
from typing import Any

VOCABULARY = 260
_WIDE = 128  # for widths that nothing else fixes
_HEADS = 2

_DEPTH = (
    "num_hidden_layers", "n_layers", "n_layer", "decoder_layers", "num_layers", "depth",
    "num_blocks",
)  # fmt: skip
_WIDTH = ("hidden_size", "d_model", "n_embd", "n_embed", "emb_dim", "embed_dim", "dim")
_HEAD_COUNT = (
    "num_attention_heads", "decoder_attention_heads", "attention_heads", "n_heads", "n_head",
    "num_heads",
)  # fmt: skip
# The first that a key matches says what its number is.
_KINDS = {
    "vocabulary": r"vocab(_size|$)|^n_words$",
    "token": r"token_(id|index)|^(bos|eos|pad|unk|mask)_index$",
    "positions": r"^(max_position_embeddings|n_positions|n_ctx|max_seq_len|max_target_positions)$",
    "kept": r"head_?(dim|size)|d_head|d_state|state_size|rotary|rope|window|chunk|kernel|patch"
    r"|image_size|position|length|ngram_size|block_size|merge",
    "chosen": r"experts?_per_tok|top_?k(_experts)?$|num_selected|experts_used|activated",
    "groups": r"(^|_)(n|num)_(expert_)?groups?$|topk_groups?$|ngroups|^o_groups$",
    "experts": r"(^|_)(num|n)_.*experts?$|expert_num$|^moe_k$",
    "key_heads": r"key_value_heads|kv_(n_)?heads?|head_kv|query_groups",
    "heads": r"heads?$|d_ssm",
    "width": r"size|dim|width|rank|inner|(^|_)d_|dff|ffn|channels|embd",
}
_FIRST_ROUTED = r"first_k|start_index|(dense|hash)_layers|(sparse|layer)_step|moe_layer_freq"
_PERIOD = rf"period|interval|every|layer_offset|{_FIRST_ROUTED}"
_BLOCK_NUMBERS = r"layers?(_?(ind|id|idx)\w*)?$|_idxs$"


def shrink(config: dict[str, Any], all_blocks: bool = False) -> dict[str, Any]:
    """Enough blocks stay for one of each kind that the config tells of, or else all of them."""
    return _shrink(config, all_blocks, None)


def _shrink(
    config: dict[str, Any], all_blocks: bool, outer: tuple[int, int] | None
) -> dict[str, Any]:
    config = {str(key): value for key, value in config.items()}
    config = config if all_blocks else _fewer_blocks(config)
    width, heads = _first(config, _WIDTH), _first(config, _HEAD_COUNT)
    if width:
        even = heads and width % heads == 0
        implied = not config.get("head_dim") or (even and width // heads % 16 == 0)
        outer = width, min(width, _HEADS * width // heads if even and implied else _WIDE)
    old, new = outer or (1, 1)

    def smaller(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            if key.endswith(("label", "2id", "_map")):
                return value
            return _shrink(value, all_blocks and "text" in key, outer)
        if isinstance(value, (list, tuple)):
            return type(value)(smaller(key, item) for item in value)
        if type(value) is not int or value <= 0:
            return value
        match next((kind for kind, words in _KINDS.items() if re.search(words, key)), "kept"):
            case "vocabulary":
                return min(value, VOCABULARY)
            case "token":
                return value if value < VOCABULARY else VOCABULARY - 1 - value % 4
            case "positions":
                return min(value, 2048)
            case "chosen":
                return min(value, 2) if "index" not in key else value
            case "groups":
                return 1
            case "experts":
                return min(value, 4)
            case "key_heads":
                return min(value, _HEADS if value >= heads else 1)
            case "heads" if value == heads:
                return min(value, _HEADS)
            case "heads":
                return -(-value * new // old)
            case "width" if value in (old, 2 * old) and old > 1:
                return value * new // old
            case "width":
                return min(value, _WIDE)
        return value

    return {key: smaller(key, value) for key, value in config.items()}


def _fewer_blocks(config: dict[str, Any]) -> dict[str, Any]:
    listed = [v for k, v in config.items() if re.search("layers?_(block_)?types?$", k) and v]
    depth = _first(config, _DEPTH) or max(map(len, listed), default=0)
    if depth <= 2:
        return dict(config)
    each = {
        key: value
        for key, value in config.items()
        if (isinstance(value, (list, tuple)) or (isinstance(value, str) and "pattern" in key))
        and len(value) == depth
    }
    numbers = {
        key: value
        for key, value in config.items()
        if isinstance(value, list) and value and key not in each and re.search(_BLOCK_NUMBERS, key)
        if all(type(item) is int for item in value)
    }
    # A list of the blocks' types has the periods in it already.
    telling = _FIRST_ROUTED if any("type" in key for key in each) else _PERIOD
    periods = [v for k, v in config.items() if type(v) is int and re.search(telling, k)]
    least = 1 + max([1, *periods, *map(min, numbers.values())])
    varied = [values for values in each.values() if len(set(map(repr, values))) <= 4]
    kinds = [repr([values[block] for values in varied]) for block in range(depth)]
    blocks = sorted({*range(min(least, depth)), *map(kinds.index, kinds)})
    changes: dict[str, Any] = {}
    if config.get("num_kv_shared_layers"):  # the last blocks read the keys of earlier ones
        blocks = sorted({kinds.index(kind) for kind in kinds[-config["num_kv_shared_layers"] :]})
        changes["num_kv_shared_layers"] = len(blocks)
        blocks *= 2
    for key, values in each.items():
        chosen = [values[block] for block in blocks]
        changes[key] = "".join(chosen) if isinstance(values, str) else chosen
    if special := config.get("per_layer_config"):
        own = {int(block): settings for block, settings in special.items()}
        changes["per_layer_config"] = {
            k: own[block] for k, block in enumerate(blocks) if block in own
        }
    for key, values in numbers.items():
        changes[key] = [new for new, block in enumerate(blocks) if block in values]
    return config | changes | {key: len(blocks) for key in _DEPTH if config.get(key) == depth}


def _first(config: dict[str, Any], keys: tuple[str, ...]) -> int:
    return next((config[key] for key in keys if type(config.get(key)) is int), 0)
