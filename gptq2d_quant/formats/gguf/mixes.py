"""Named mixes: the type that `llama-quantize` gives each tensor when it has an imatrix."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from gptq2d_quant.formats.gguf.container import Entry
from gptq2d_quant.grids.blocks import BLOCK_TYPES

MIXES = (
    "Q2_K", "Q2_K_S", "Q3_K_S", "Q3_K_M", "Q3_K_L", "IQ4_XS", "IQ4_NL", "Q4_0", "Q4_1", "Q4_K_S",
    "Q4_K_M", "Q5_0", "Q5_1", "Q5_K_S", "Q5_K_M", "Q6_K", "Q8_0",
)  # fmt: skip
ALIASES = {"Q3_K": "Q3_K_M", "Q4_K": "Q4_K_M", "Q5_K": "Q5_K_M"}
# What a target size chooses among: the best type for its bytes, from the smallest.
CHOICES = ("Q2_K", "Q3_K", "IQ4_XS", "Q4_K", "Q5_K", "Q6_K", "Q8_0")
CODEBOOKS = {
    **dict.fromkeys(("IQ1_S", "IQ1_M", "IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ2_M"), "Q2_K_S"),
    "IQ3_XXS": "Q2_K",
    **dict.fromkeys(("IQ3_XS", "IQ3_S", "IQ3_M"), "Q3_K_S"),
}
# Where 256 does not divide the width.
_NARROW = {
    "Q2_K": "Q4_0", "Q3_K": "Q4_0", "Q4_K": "Q5_0", "Q5_K": "Q5_1", "Q6_K": "Q8_0",
    "IQ4_XS": "IQ4_NL",
}  # fmt: skip
_V_LIKE = re.compile(r"\.attn_(v|qkv|kv_b)\.weight")


@dataclass(frozen=True)
class Outline:
    """What the mixes ask about a model."""

    blocks: int
    queries_per_key: int
    experts: int
    is_70b: bool


def codebook_refusal(name: str) -> str | None:
    """Types that round whole vectors need another sweep."""
    if name not in CODEBOOKS:
        return None
    return (
        f"{name} has a vector codebook, which is not supported; "
        f"the nearest type here is {CODEBOOKS[name]}"
    )


def nearest_mix(entries: list[Entry], asked: str | None) -> str:
    """What to call a file of freely chosen types: by the one that most weights in blocks have."""
    weights: Counter[str] = Counter()
    for entry in entries:
        weights[entry.type] += math.prod(entry.shape) * entry.name.startswith("blk.")
    commonest = weights.most_common(1)[0][0]
    return asked if asked and base_type(asked) == commonest else ALIASES.get(commonest, commonest)


def base_type(mix: str) -> str:
    return re.sub(r"_K_[SML]$", "_K", mix)


def fitting(name: str, width: int) -> str | None:
    """The type itself, or else its fallback for rows of this width. None is dense."""
    if width % BLOCK_TYPES[name].block == 0:
        return name
    return _NARROW[name] if width % 32 == 0 else None


def mix_types(mix: str, widths: dict[str, int], outline: Outline) -> dict[str, str]:
    """Each matrix's type before any fallback. `widths` has them all, in the order of blocks."""
    base, v_like = base_type(mix), [name for name in widths if _V_LIKE.search(name)]
    head = "output.weight" if "output.weight" in widths else "token_embd.weight"
    types = {}
    for name, width in widths.items():
        special = None
        if name == head:
            special = "Q8_0" if base == "Q8_0" or width % BLOCK_TYPES[base].block else "Q6_K"
        elif name in v_like:
            special = _values(mix, v_like.index(name), len(v_like), outline)
        elif name.endswith(".attn_k.weight") and outline.experts == 8:
            special = "Q8_0"
        elif name.endswith(".attn_output.weight"):
            special = _attention_output(mix, outline)
        elif ".ffn_down" in name:
            special = _down(mix, int(name.split(".")[1]), outline.blocks)
        types[name] = special or base
    return types


def _favoured(i: int, n: int) -> bool:
    return i < n // 8 or i >= 7 * n // 8 or (i - n // 8) % 3 == 2


def _values(mix: str, i: int, n: int, outline: Outline) -> str:
    shared = outline.queries_per_key >= 4
    special = {
        "Q2_K": "Q4_K" if shared else "Q3_K",
        "Q2_K_S": "Q4_K" if shared else None,
        "Q3_K_M": "Q5_K" if i < 2 else "Q4_K",
        "Q3_K_L": "Q5_K",
        "Q4_K_S": "Q5_K" if i < 4 else None,
        **dict.fromkeys(("IQ4_NL", "IQ4_XS"), "Q5_K" if shared else None),
        **dict.fromkeys(("Q4_K_M", "Q5_K_M"), "Q6_K" if _favoured(i, n) else None),
    }.get(mix) or base_type(mix)
    if outline.experts == 8:
        return "Q8_0"
    return "Q5_K" if outline.is_70b and special in ("Q3_K", "Q4_K") else special


def _attention_output(mix: str, outline: Outline) -> str | None:
    if outline.experts == 8:
        raised = ("Q2_K", "Q3_K_S", "Q3_K_M", "IQ4_XS", "IQ4_NL", "Q4_K_S", "Q4_K_M")
        return "Q5_K" if mix in raised else None
    return {"Q2_K": "Q3_K", "Q3_K_M": "Q4_K", "Q3_K_L": "Q5_K"}.get(mix)


def _down(mix: str, i: int, n: int) -> str | None:
    early = {"Q2_K_S": "Q4_K", "Q4_K_S": "Q5_K", "Q4_0": "Q4_1", "Q5_0": "Q5_1"}
    return {
        "Q2_K": "Q3_K",
        "Q3_K_M": "Q5_K" if i < n // 16 else "Q4_K",
        "Q3_K_L": "Q5_K",
        **dict.fromkeys(("Q4_K_M", "Q5_K_M"), "Q6_K" if _favoured(i, n) else None),
        **(early if i < n // 8 else {}),
    }.get(mix)
