"""A model's tokenizer, as transformers loads it."""

from pathlib import Path
from typing import Any

from transformers import AutoTokenizer

from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.files import read_json

_FILES = ("tokenizer*", "vocab.*", "*.model", "tekken.json")


def has_tokenizer(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in _FILES)


def read_tokenizer(folder: Path, trust_remote_code: bool) -> Any:
    try:
        tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=trust_remote_code)
    except Exception as error:
        for path in sorted(folder.glob("*token*.json")):
            read_json(path)  # names a damaged file, which transformers does not
        raise UserError(f"cannot load the model's tokenizer: {first_line(error)}") from error
    if isinstance(length := tokenizer.model_max_length, str):  # it would load, and fail on any text
        raise UserError(f"tokenizer_config.json: model_max_length must be a number, not {length!r}")
    return tokenizer
