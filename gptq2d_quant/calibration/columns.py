"""Finding what a row holds: text, chat messages or token ids."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError
from gptq2d_quant.settings.schema import Source

STRUCTURED = {"input_ids", "messages", "conversations"}
_USUAL = {"text", *STRUCTURED}
_ALSO = {"content", "body", "document", "article", "sentence", "conversation"}
KNOWN = _USUAL | _ALSO
_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}


@dataclass(frozen=True)
class Row:
    where: str  # the file and line, for errors
    value: Any


def folded(name: Any) -> str:
    return str(name).strip().casefold().replace(" ", "_").replace("-", "_")


def ask_for_column(where: str, columns: Iterable[Any], source: Source) -> UserError:
    problem = f"no column {source.column!r}" if source.column else "cannot tell the text column"
    listed = some((repr(str(name)[:40]) for name in columns), 12)
    return UserError(f"{where}: {problem} among {listed}; choose one with --column")


def _choose(row: Row, source: Source) -> str:
    names = list(row.value)
    if source.column:
        tiers = [[n for n in names if n == source.column]]
        tiers.append([n for n in names if folded(n) == folded(source.column)])
    else:
        tiers = [[n for n in names if folded(n) in known] for known in (_USUAL, _ALSO)]
        tiers.append([n for n in names if isinstance(row.value[n], str)])
    found = next((tier for tier in tiers if tier), [])
    if len(found) != 1:
        raise ask_for_column(row.where, names, source)
    return found[0]


def contents(rows: Iterable[Row], source: Source) -> Iterator[Row]:
    """Each row's text, ids or messages. Blank rows are dropped."""
    column = None
    for row in rows:
        value = row.value
        if isinstance(value, dict) and value:
            column = column or _choose(row, source)
            names = (
                [column] if column in value else [n for n in value if folded(n) == folded(column)]
            )
            if not names:
                raise UserError(f"{row.where}: no {column!r} here, though earlier rows have it")
            value = value[names[0]]
        if value is None or value == [] or value == {}:
            continue
        if isinstance(value, list) and all(isinstance(item, dict) for item in value):
            value = [_message(row.where, item) for item in value]
        elif not isinstance(value, str) and not (
            isinstance(value, list) and all(type(item) is int for item in value)
        ):
            raise UserError(
                f"{row.where}: expected text, messages or whole token ids, not {str(value)[:40]}"
            )
        yield Row(row.where, value)


def _message(where: str, item: dict[str, Any]) -> dict[str, Any]:
    """A chat message, from the usual form or ShareGPT's."""
    fields = {folded(key): value for key, value in item.items() if value is not None}
    role = fields.pop("role", None) or fields.pop("from", None)
    content = fields.pop("content") if "content" in fields else fields.pop("value", None)
    if not isinstance(role, str) or (content is None and "tool_calls" not in fields):
        raise UserError(f"{where}: a message needs role and content (or from and value)")
    if isinstance(content, list):  # typed parts, of which only text reaches a language model
        parts = (part.get("text") if isinstance(part, dict) else part for part in content)
        content = "".join(part for part in parts if isinstance(part, str))
    return fields | {"role": _ROLES.get(folded(role), folded(role)), "content": content or ""}
