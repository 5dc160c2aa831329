"""Packing rows into windows of tokens, and mixing sources."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoTokenizer

from gptq2d_quant.calibration.columns import Row
from gptq2d_quant.calibration.sources import InMemory, read_source
from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.settings.schema import Source

_CHUNK = 4096  # characters tokenized at a time
_TOKENIZER_FILES = ("tokenizer*", "vocab.*", "*.model", "tekken.json")


class Tokens:
    """A model's tokenizer. A model without one can still take token ids."""

    def __init__(self, folder: Path, vocabulary: int, trust_remote_code: bool = False) -> None:
        self.folder, self.vocabulary, self._trust = folder, vocabulary, trust_remote_code
        self.present = any(any(folder.glob(pattern)) for pattern in _TOKENIZER_FILES)

    @cached_property
    def tokenizer(self) -> Any:
        if not self.present:
            raise UserError("the model has no tokenizer files, so its data must be input_ids rows")
        try:
            return AutoTokenizer.from_pretrained(self.folder, trust_remote_code=self._trust)
        except Exception as error:
            raise UserError(f"cannot load the model's tokenizer: {first_line(error)}") from error

    @cached_property
    def start(self) -> list[int]:
        """The token that the tokenizer puts before every text, if it puts one."""
        if not self.present:
            return []
        with_specials, without = self.tokenizer("a")["input_ids"], self._encode("a")
        return with_specials[:1] if with_specials[:1] != without[:1] else []

    def runs(self, rows: Iterable[Row]) -> Iterator[list[int]]:
        """Runs of token ids.

        Text is taken as its non-blank lines, whatever rows they came in. That is what makes the
        same text give the same tokens from every kind of file.
        """
        text = ""
        for row in rows:
            if isinstance(row.value, str):
                for piece in _pieces(row):
                    text += piece
                    if len(text) >= _CHUNK:
                        yield self._checked(self._encode(text), row)
                        text = ""
                continue
            if text:
                yield self._checked(self._encode(text), row)
                text = ""
            yield self._checked(
                row.value if isinstance(row.value[0], int) else self._chat(row), row
            )
        if text:
            yield self._checked(self._encode(text), row)

    def shown(self, ids: list[int]) -> str:
        return self.tokenizer.decode(ids) if self.present else " ".join(map(str, ids))

    def _encode(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def _chat(self, row: Row) -> list[int]:
        if not self.tokenizer.chat_template:
            raise UserError(f"{row.where}: chat messages, but the model has no chat template")
        try:
            # The template writes the special tokens, so the tokenizer must not add its own.
            return self._encode(self.tokenizer.apply_chat_template(row.value, tokenize=False))
        except Exception as error:
            raise UserError(f"{row.where}: the chat template says: {first_line(error)}") from error

    def _checked(self, ids: list[int], row: Row) -> list[int]:
        for token in (min(ids, default=0), max(ids, default=0)):
            if not 0 <= token < self.vocabulary:
                raise UserError(
                    f"{row.where}: token id {token} is outside the vocabulary of {self.vocabulary}"
                )
        return ids


def _pieces(row: Row) -> Iterator[str]:
    """A row's non-blank lines, with long ones cut before a space."""
    try:
        row.value.encode()
    except UnicodeEncodeError as error:
        raise UserError(f"{row.where}: half of a surrogate pair, which is not text") from error
    for line in row.value.replace("\r", "\n").split("\n"):
        line, start = line.rstrip(), 0
        while len(line) - start > _CHUNK:
            stop = line.rfind(" ", start + 1, start + _CHUNK)
            stop = stop if stop > 0 else start + _CHUNK
            yield line[start:stop]
            start = stop
        if line:
            yield line[start:] + "\n"


def _pack(source: Source | InMemory, tokens: Tokens, length: int) -> Iterator[Tensor]:
    """Full windows, and a shorter last one if the source ends inside it."""
    window: list[int] = []
    count = 0
    for run in tokens.runs(read_source(source)):
        position = 0
        while position < len(run):
            if not window and run[position : position + 1] != tokens.start:
                window = list(tokens.start)
            taken = run[position : position + length - len(window)]
            window += taken
            position += len(taken)
            if len(window) == length:
                yield torch.tensor(window, dtype=torch.int32)
                window, count = [], count + 1
    if len(window) > 1:
        yield torch.tensor(window, dtype=torch.int32)
    elif not count:
        raise UserError(f"{source.path} is empty: it holds no text, messages or token ids to use")


@dataclass(frozen=True)
class Data:
    """Windows of token ids, and what was read to make them."""

    windows: list[Tensor]
    warnings: list[str]
    sources: list[dict[str, Any]]

    def describe(self) -> dict[str, Any]:
        """Each source's `start` quotes the data, so it belongs in no file that is uploaded."""
        return {"sources": [dict(source) for source in self.sources]}


def read_data(
    sources: Sequence[Source | InMemory], tokens: Tokens, length: int, count: int
) -> Data:
    """Up to `count` windows from the start of the sources, interleaved in proportion to weight."""
    streams = {index: _pack(source, tokens, length) for index, source in enumerate(sources)}
    taken: list[list[Tensor]] = [[] for _ in sources]
    windows: list[Tensor] = []
    while streams and len(windows) < count:
        index = min(streams, key=lambda k: (len(taken[k]) + 0.5) / sources[k].weight)
        window = next(streams[index], None)
        if window is None:
            del streams[index]
        else:
            windows.append(window)
            taken[index].append(window)
    described = [
        {
            "name": Path(source.path).name,
            "files": [],
            "skipped": [],
            "column": source.column,
            "rows": None,
            "tokens": sum(map(len, own)),
            "windows": len(own),
            "start": tokens.shown(own[0][:48].tolist()) if own else "",
        }
        for source, own in zip(sources, taken, strict=True)
    ]
    return Data(windows, [], described)


def read_windows(
    sources: Sequence[Source | InMemory], tokens: Tokens, length: int, count: int
) -> list[Tensor]:
    return read_data(sources, tokens, length, count).windows
