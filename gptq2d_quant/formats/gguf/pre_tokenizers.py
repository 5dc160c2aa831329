"""Recognizing a tokenizer's way of splitting text among those that llama.cpp has compiled in."""

from typing import Any

from gptq2d_quant.errors import UserError

Step = dict[str, Any]
SPACE = "▁"

_SUFFIX = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_UPPER, _LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_CASED = (f"{_LEAD}{_UPPER}*{_LOWER}+", f"{_LEAD}{_UPPER}+{_LOWER}*")
_WORD, _SIGNS = (_SUFFIX, _LEAD + r"\p{L}+"), r" ?[^\s\p{L}\p{N}]+"


def _pattern(words: tuple[str, ...], digits: str, signs: str) -> str:
    return "|".join([*words, digits, signs, r"\s*[\r\n]+", r"\s+(?!\S)", r"\s+"])


_LLAMA3 = _pattern(_WORD, r"\p{N}{1,3}", _SIGNS + r"[\r\n]*")
# By llama.cpp's name: the splits in order, and whether a piece that is a token skips the merges.
BYTE_LEVEL: dict[str, tuple[tuple[str, ...], bool]] = {
    "gpt-2": (("words",), False),
    "smollm": (("digits", "words"), False),
    "llama-bpe": ((_LLAMA3,), True),
    "dbrx": ((_LLAMA3,), False),
    "qwen2": ((_pattern(_WORD, r"\p{N}", _SIGNS + r"[\r\n]*"),), False),
    "tekken": ((_pattern(_CASED, r"\p{N}", _SIGNS + r"[\r\n/]*"),), True),
    "gpt-4o": (
        (_pattern(tuple(f"{w}{_SUFFIX}?" for w in _CASED), r"\p{N}{1,3}", _SIGNS + r"[\r\n/]*"),),
        False,
    ),
}


def describe_splitting(pipeline: dict[str, Any]) -> dict[str, Any]:
    """Keys under `tokenizer.ggml`, for the contents of a tokenizer.json."""
    model = pipeline["model"]
    steps = _flat(pipeline.get("normalizer")) + _flat(pipeline.get("pre_tokenizer"))
    affixed = model.get("continuing_subword_prefix") or model.get("end_of_word_suffix")
    keys = None
    if model.get("type", "BPE") == "BPE" and "merges" in model and not affixed:
        byte_level = any(step["type"] == "ByteLevel" for step in steps)
        keys = _byte_level(steps, model) if byte_level else _sentencepiece(steps, model)
    if keys is None:
        kinds = ", ".join(str(step.get("type")) for step in [*steps, model])
        raise UserError(
            f"this tokenizer's pre-tokenizer ({kinds}) is not one that is known to match "
            "llama.cpp's; give --gguf-template a file from llama.cpp's converter"
        )
    return keys


def _flat(step: Step | None) -> list[Step]:
    if step is None or step["type"] != "Sequence":
        return [step] if step else []
    parts = step.get("normalizers") or step.get("pretokenizers") or []
    return [leaf for part in parts for leaf in _flat(part)]


def _byte_level(steps: list[Step], model: dict[str, Any]) -> dict[str, Any] | None:
    splits = []
    for step in steps:
        match step:
            case {"type": "NFC"}:  # llama.cpp takes text as it comes, which is nearly always NFC
                pass
            case {"type": "ByteLevel", "add_prefix_space": False}:
                splits += ["words"] * step.get("use_regex", True)
            case {"type": "Digits", "individual_digits": True}:
                splits.append("digits")
            case {"type": "Split", "pattern": {"Regex": pattern}} if step[
                "behavior"
            ] == "Isolated" or (step["behavior"] == "Removed" and step["invert"]):
                splits.append(pattern.replace("\r", r"\r").replace("\n", r"\n"))
            case _:
                return None
    own = (tuple(splits), bool(model.get("ignore_merges")))
    names = [name for name, known in BYTE_LEVEL.items() if known == own]
    return {"model": "gpt2", "pre": names[0]} if names else None


def _sentencepiece(steps: list[Step], model: dict[str, Any]) -> dict[str, Any] | None:
    marks_spaces = prefixed = False
    for step in steps:
        match step:
            case {"type": "Prepend", "prepend": "▁"}:
                prefixed = True
            case {"type": "Replace", "pattern": {"String": " "}, "content": "▁"}:
                marks_spaces = True
            case {"type": "Metaspace", "replacement": "▁", "split": False}:
                marks_spaces, prefixed = True, prefixed or step["prepend_scheme"] != "never"
            case {"type": "Split", "pattern": {"String": " "}} if marks_spaces:
                pass  # no space is left to split at
            case _:
                return None
    if not (marks_spaces and model.get("byte_fallback")) or model.get("ignore_merges"):
        return None
    return {"model": "llama", "pre": "default", "add_space_prefix": prefixed}
