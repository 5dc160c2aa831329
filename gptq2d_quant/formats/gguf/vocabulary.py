"""The tokenizer, its special tokens and its chat templates, as metadata."""

import json
import re
from pathlib import Path
from typing import Any

from gguf import TokenType
from transformers import AutoTokenizer

from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.files import read_json
from gptq2d_quant.formats.gguf.pre_tokenizers import SPACE, describe_splitting

_BYTE = re.compile(r"<0x[0-9A-F]{2}>")
_END_SLOTS = ("eos_token_id", "eot_token_id", "eom_token_id")
# llama.cpp stops at these by their text, so they need no slot.
_KNOWN_ENDS = (
    "<|endoftext|>", "<|end_of_text|>", "<|im_end|>", "<|end|>", "<|eot_id|>", "<|eom_id|>",
    "<end_of_turn>",
)  # fmt: skip


def describe_vocabulary(folder: Path, rows: int, config: Any) -> tuple[dict[str, Any], list[str]]:
    """Metadata with one token for each of the embedding's `rows`, and warnings."""
    tokenizer, pipeline = _load(folder)
    keys, warnings = describe_splitting(pipeline), []
    pieces = keys["model"] == "llama"
    tokens = [f"[PAD{k}]" for k in range(rows)]
    kinds = [TokenType.UNUSED] * rows
    for text, k in pipeline["model"]["vocab"].items():
        if k < rows:
            tokens[k] = text
            kinds[k] = TokenType.BYTE if pieces and _BYTE.fullmatch(text) else TokenType.NORMAL
        elif k not in tokenizer.added_tokens_decoder:
            raise UserError(f"the tokenizer has the token {k}, and the embedding only {rows} rows")
    beyond = []
    for k, token in tokenizer.added_tokens_decoder.items():
        if k >= rows:
            beyond.append(token.content)
        elif token.special:
            unknown = pieces and k == tokenizer.unk_token_id
            tokens[k], kinds[k] = token.content, TokenType.UNKNOWN if unknown else TokenType.CONTROL
        else:  # llama.cpp looks for these in the raw text
            tokens[k] = token.content.replace(SPACE, " ") if pieces else token.content
            kinds[k] = TokenType.USER_DEFINED
    if beyond:
        warnings.append(f"The embedding has no rows for {some(beyond)}, so the file lacks them.")
    if len(set(tokens)) < rows:
        raise UserError("two tokens have the same text, which llama.cpp refuses")
    if pieces and kinds.count(TokenType.BYTE) < 255:  # Gemma has a tab in place of its byte
        raise UserError("the tokenizer falls back on bytes, and lacks their tokens")
    merges = [m if isinstance(m, list) else m.split(" ") for m in pipeline["model"]["merges"]]
    keys |= {"tokens": tokens, "token_type": [int(kind) for kind in kinds]}
    if pieces:
        keys["scores"] = _scores(tokens, merges)
    else:  # llama.cpp needs one, and no text has the pair of these two
        keys["merges"] = [" ".join(pair) for pair in merges] or ["[PAD] [PAD]"]

    ends = _end_tokens(folder, tokenizer, config, rows)
    needing = [ends[0], *(k for k in ends[1:] if tokens[k] not in _KNOWN_ENDS)]
    keys |= dict(zip(_END_SLOTS, needing, strict=False))
    if unheard := [tokens[k] for k in needing[len(_END_SLOTS) :]]:
        warnings.append(f"GGUF holds three end tokens: llama.cpp will not stop at {some(unheard)}.")
    keys |= _framing(tokenizer, ends[0])
    keys |= {"unknown_token_id": tokenizer.unk_token_id, "padding_token_id": tokenizer.pad_token_id}
    if keys["add_bos_token"] and keys["bos_token_id"] >= rows:
        raise UserError("the embedding has no row for the token that starts every text")
    kept = {
        f"tokenizer.ggml.{key}": value
        for key, value in keys.items()
        if not (key.endswith("_id") and value is not None and value >= rows)
    }
    return kept | _chat_templates(tokenizer.chat_template), warnings


def _load(folder: Path) -> tuple[Any, dict[str, Any]]:
    """tokenizer.json goes first, since some of transformers' classes put in their own splits."""
    if not any(any(folder.glob(pattern)) for pattern in ("tokenizer*", "vocab.*")):
        raise UserError("a GGUF file holds the tokenizer, and this model has none")
    try:
        tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
        if (folder / "tokenizer.json").is_file():
            return tokenizer, read_json(folder / "tokenizer.json")
        return tokenizer, json.loads(tokenizer.backend_tokenizer.to_str())
    except Exception as error:
        raise UserError(f"cannot load the model's tokenizer: {first_line(error)}") from error


def _scores(tokens: list[str], merges: list[list[str]]) -> list[float]:
    """llama.cpp joins the pair whose result scores highest, so an earlier merge scores more."""
    ranks: dict[str, int] = {}
    for rank, pair in enumerate(merges):
        ranks.setdefault("".join(pair), rank)
    return [-float(ranks.get(token, len(merges))) for token in tokens]


def _end_tokens(folder: Path, tokenizer: Any, config: Any, rows: int) -> list[int]:
    path = folder / "generation_config.json"
    listed = read_json(path).get("eos_token_id") if path.is_file() else None
    listed = getattr(config, "eos_token_id", None) if listed is None else listed
    ends = [tokenizer.eos_token_id, *(listed if isinstance(listed, list) else [listed])]
    ends = [k for k in dict.fromkeys(ends) if isinstance(k, int) and 0 <= k < rows]
    if not ends:
        raise UserError("the model names no end token that its embedding has a row for")
    return ends


def _framing(tokenizer: Any, end: int) -> dict[str, Any]:
    """What the tokenizer is seen to put around a text."""
    bare, framed = (tokenizer.encode("a", add_special_tokens=add) for add in (False, True))
    before = framed[:1] if framed[: len(bare)] != bare else []
    if framed not in ([*before, *bare], [*before, *bare, end]):
        raise UserError("the tokenizer puts more around a text than one start and one end token")
    start = next(k for k in (*before, tokenizer.bos_token_id, end) if k is not None)
    after = len(framed) > len(before) + len(bare)
    return {"bos_token_id": start, "add_bos_token": bool(before), "add_eos_token": after}


def _chat_templates(templates: str | dict[str, str] | None) -> dict[str, Any]:
    if not isinstance(templates, dict):
        return {"tokenizer.chat_template": templates or None}
    named = {re.sub(r"[^A-Za-z0-9]", "_", name): text for name, text in templates.items()}
    return {
        "tokenizer.chat_template": named.pop("default", None),
        "tokenizer.chat_templates": list(named) or None,
        **{f"tokenizer.chat_template.{name}": text for name, text in named.items()},
    }
