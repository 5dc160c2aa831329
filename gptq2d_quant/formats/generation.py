"""How a model's text is framed, ended and sampled, from whichever of its files says so."""

from typing import Any

from gptq2d_quant.errors import UserError
from gptq2d_quant.files import read_json
from gptq2d_quant.model.sources import WeightSource
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.model.tokenizer import has_tokenizer, read_tokenizer


def load_tokenizer(model: StreamedModel) -> Any:
    folder = model.source.folder
    if not has_tokenizer(folder):
        raise UserError("the output holds the tokenizer, and this model has none")
    return read_tokenizer(folder, model.trust_remote_code)


def side_file(source: WeightSource, name: str) -> dict[str, Any]:
    """The contents of one of a model's JSON files, or nothing if it is absent."""
    return read_json(source.folder / name) if (source.folder / name).is_file() else {}


def end_tokens(source: WeightSource, tokenizer: Any) -> list[int]:
    """The tokenizer's own comes first, if there is a tokenizer."""

    def listed(config: dict[str, Any] | None) -> list[Any]:
        ends = (config or {}).get("eos_token_id")
        return ends if isinstance(ends, list) else [] if ends is None else [ends]

    configured = listed(source.config) + listed(source.config.get("text_config"))
    if generating := listed(side_file(source, "generation_config.json")):
        # These go first in transformers, so the config's may be stale, and name ordinary text.
        added = getattr(tokenizer, "added_tokens_decoder", {})
        configured = [k for k in configured if isinstance(k, int) and k in added]
    ends = getattr(tokenizer, "eos_token_id", None), *generating, *configured
    return list(dict.fromkeys(k for k in ends if isinstance(k, int) and k >= 0))


def chat_template(source: WeightSource, tokenizer: Any) -> str | dict[str, str] | None:
    """One, or several by name. A vision model may keep it for its processor alone."""
    files = ("chat_template.json", "processor_config.json")
    kept = (side_file(source, name).get("chat_template") for name in files)
    found = getattr(tokenizer, "chat_template", None) or next(filter(None, kept), None)
    return {k["name"]: k["template"] for k in found} if isinstance(found, list) else found


def sampling(source: WeightSource, kinds: dict[str, type]) -> dict[str, Any]:
    """Those of these settings that the model recommends, each as its kind."""
    given, found = side_file(source, "generation_config.json"), {}
    for key, kind in kinds.items():
        if (value := given.get(key)) is not None:
            try:
                found[key] = kind(";".join(value) if isinstance(value, list) else value)
                if kind is not str and not abs(found[key]) < 2**31:
                    raise ValueError
            except (TypeError, ValueError, OverflowError) as error:
                raise UserError(f"generation_config.json: {key} cannot be {value!r}") from error
    return found
