"""Choosing the columns to read: those that are plainly meant, or else none."""

import re
from collections.abc import Iterable
from typing import Any

from gptq2d_quant.calibration.chats import is_chat, maybe_chat
from gptq2d_quant.calibration.rows import blank, folded, unquoted
from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError

Reading = tuple[str, ...]  # one column, or a prompt's columns and then the answer's

STRUCTURED = ("input_ids", "messages", "conversations")
_USUAL = ("text", *STRUCTURED)
_ALSO = ("content", "body", "document", "article", "sentence", "conversation")
_PROMPTS = ("prompt", "instruction", "question", "query", "problem")
_INPUTS = ("input", "inputs", "context")  # follows the prompt, or stands for it
_ANSWERS = (
    "completion", "output", "response", "answer", "chosen", "solution", "target", "targets",
)  # fmt: skip
WHOLE = {*_USUAL, *_ALSO}
KNOWN = {*WHOLE, *_PROMPTS, *_INPUTS, *_ANSWERS}

_IDENTIFIER = re.compile(r"(.*_)?(id|idx|index|uid|uuid|guid|key|hash|url|path|date|timestamp)")
_WORDS = re.compile(r"[^\W\d_]\W*\s\W*[^\W\d_]|[^\W\x00-\u024f]{2}")  # spaced, or another script
_LONG = 200  # characters that make a string no label, even without words


def ask_for_column(where: str, columns: Iterable[Any], column: str | None) -> UserError:
    problem = f"no column {column!r}" if column else "cannot tell the text column"
    listed = some((repr(str(name)[:40]) for name in columns), 12)
    return UserError(f"{where}: {problem} among {listed}; choose one with --column")


def cell(row: dict[Any, Any], name: str) -> Any:
    if name in row:
        return row[name]
    return next((value for key, value in row.items() if folded(key) == folded(name)), None)


def filled(row: dict[Any, Any], reading: Reading) -> bool:
    return any(not blank(cell(row, name)) for name in reading)


def stated(where: str, sample: list[dict[Any, Any]], column: str) -> Reading:
    """What `--column` names: a column, or several with commas between."""
    names = _names(sample)
    for parts in ([column], column.split(",")):
        found = [
            [part] if part in names else [n for n in names if folded(n) == folded(part)]
            for part in parts
        ]
        if all(found):
            return tuple(matches[0] for matches in found)
    raise ask_for_column(where, names, column)


def by_name(where: str, sample: list[dict[Any, Any]]) -> list[Reading]:
    """The readings that the columns' names call for. No row of `sample` has two of them."""
    names = _names(sample)
    used = [name for name in names if any(filled(row, (name,)) for row in sample)]
    for pool in (used, names):
        readings: list[Reading] = [(name,) for name in _among(pool, _USUAL)]
        readings = readings or [(name,) for name in _among(pool, _ALSO)] + _pairs(pool, sample)
        if readings:
            return _one_to_a_row(where, sample, readings)
    return []


def by_contents(where: str, sample: list[dict[Any, Any]]) -> Reading:
    """The one column of prose or chats, if no other column could be the data."""
    names = _names(sample)
    prose, rivals, size = [], [], {}
    for name in names:
        values = [unquoted(maybe_chat(cell(row, name))) for row in sample if filled(row, (name,))]
        size[name] = sum(len(str(value)) for value in values)
        if _IDENTIFIER.fullmatch(folded(name)):
            continue
        if any(is_chat(value) or _is_prose(value, len(names) == 1) for value in values):
            prose.append(name)
        elif not values or any(isinstance(value, (list, dict)) for value in values):
            rivals.append(name)
    if len(prose) != 1 or any(not 0 < 2 * size[name] < size[prose[0]] for name in rivals):
        raise ask_for_column(where, names, None)
    return (prose[0],)


def refuse_labels(where: str, sample: list[dict[Any, Any]], readings: list[Reading]) -> None:
    """A usual name may head ids or labels, as `document` does, with the text in another column."""
    chosen = [cell(row, name) for row in sample for reading in readings for name in reading]
    if any(not blank(v) and (not isinstance(v, str) or _is_prose(v, False)) for v in chosen):
        return
    if any(len(reading) > 1 or folded(reading[0]) in STRUCTURED for reading in readings):
        return
    for row in sample:
        others = (v for key, v in row.items() if not _IDENTIFIER.fullmatch(folded(key)))
        if any(is_chat(value) or _is_prose(value, False) for value in others):
            raise ask_for_column(where, _names(sample), None)


def _is_prose(value: Any, alone: bool) -> bool:
    return isinstance(value, str) and (alone or len(value) > _LONG or bool(_WORDS.search(value)))


def _names(sample: list[dict[Any, Any]]) -> list[str]:
    """Spellings of one name count once, unless a row has both."""
    names: list[str] = []
    for row in sample:
        earlier = set(map(folded, names))
        names += [str(key) for key in row if folded(key) not in earlier and str(key).strip()]
    return names


def _among(names: list[str], known: tuple[str, ...]) -> list[str]:
    return [name for name in names if folded(name) in known]


def _pairs(names: list[str], sample: list[dict[Any, Any]]) -> list[Reading]:
    def speaks(name: str) -> bool:
        values = [cell(row, name) for row in sample if filled(row, (name,))]
        return not values or any(isinstance(value, str) or is_chat(value) for value in values)

    inputs = _among(_names(sample), _INPUTS)  # even if empty so far
    inputs, names = [n for n in inputs if speaks(n)], [n for n in names if speaks(n)]
    prompts = [(name, *inputs) for name in _among(names, _PROMPTS)]
    prompts = prompts or ([tuple(inputs)] if inputs else [])
    if not prompts:  # a preference set may keep the prompt inside both answers
        return [(name,) for name in _among(names, ("chosen",))]
    return [(*prompt, answer) for prompt in prompts for answer in _among(names, _ANSWERS)]


def _one_to_a_row(where: str, sample: list[dict[Any, Any]], found: list[Reading]) -> list[Reading]:
    for row in sample:
        both = [",".join(reading) for reading in found if filled(row, reading)]
        if len(both) > 1:
            raise ask_for_column(where, both, None)
    return found
