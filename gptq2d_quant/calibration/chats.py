"""Chats in their many spellings, brought to the one that templates take."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gptq2d_quant.calibration.rows import Row, blank, folded, unquoted
from gptq2d_quant.errors import UserError

Message = dict[str, Any]

_ROLES = {
    "human": "user", "prompter": "user", "gpt": "assistant", "bot": "assistant",
    "model": "assistant", "observation": "tool", "function_response": "tool",
}  # fmt: skip
_SPEAKERS = {"system", "developer", "user", "assistant", "tool", *_ROLES}
_THREAD = re.compile(r"(conversation|conv|chat|session|thread|dialog|dialogue)_?id")
_QUOTED_CHAT = re.compile(r"""\s*(\{\s*["'](messages|conversations)["']|\[\s*\{\s*["'])""")
_LONGEST = 64  # messages gathered from separate rows before a new chat may begin


@dataclass(frozen=True)
class Chat:
    messages: list[Message]  # each content is a string, or a list of strings if it came in parts
    tools: list[Any] | None = None


def _fields(item: dict[Any, Any]) -> dict[str, Any]:
    return {folded(key): value for key, value in item.items() if value is not None}


def is_message(item: Any) -> bool:
    if not isinstance(item, dict):
        return False
    keys = _fields(item).keys()
    spoken = "role" in keys and not keys.isdisjoint(("content", "tool_calls", "parts"))
    return spoken or {"from", "value"} <= keys


def is_chat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and is_message(value[0])


def maybe_chat(value: Any) -> Any:
    """The messages that a string spells, if it does; else `value`."""
    if isinstance(value, str) and _QUOTED_CHAT.match(value):
        inner = unquoted(value)
        if isinstance(inner, dict):
            inner = inner.get("messages", inner.get("conversations"))
        if is_chat(inner):
            return inner
    return value


def _role(item: dict[Any, Any]) -> str:
    fields = _fields(item)
    role = folded(fields.get("role") or fields.get("from") or "")
    return _ROLES.get(role, role)


def _without_nulls(value: Any) -> Any:
    """Arrow gives every mapping of a column the keys of all the others, as nulls."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _listed(where: str, name: str, value: Any) -> list[Any]:
    value = unquoted(value)
    items = [unquoted(item) for item in (value if isinstance(value, list) else [value])]
    if not all(isinstance(item, dict) for item in items):
        raise UserError(f"{where}: {name} must be a list of JSON objects, not {str(value)[:40]!r}")
    return items


def _call(call: dict[str, Any]) -> dict[str, Any]:
    if "function" not in call:
        call = {"type": "function", "function": call}
    function = call["function"]
    if isinstance(function, dict) and "arguments" in function:
        call = call | {"function": function | {"arguments": unquoted(function["arguments"] or {})}}
    return _without_nulls(call)


def message(where: str, item: Any) -> Message:
    """From the usual form, ShareGPT's or Gemini's."""
    fields = _fields(item) if isinstance(item, dict) else {}
    role = _role(fields)
    spoken = [fields.pop(key) for key in ("content", "value", "parts", "text") if key in fields]
    fields.pop("from", None)
    if role == "function_call" and spoken:
        role, fields["tool_calls"], spoken = "assistant", spoken[0], []
    calls = fields.pop("tool_calls", None)
    if not role or not (spoken or calls or "content" in item):
        raise UserError(f"{where}: a message needs role and content (or from and value)")
    if not blank(unquoted(calls)):
        fields["tool_calls"] = [_call(call) for call in _listed(where, "tool_calls", calls)]
    content = spoken[0] if spoken else ""
    if isinstance(content, list):  # typed parts, of which only text reaches a language model
        parts = (part.get("text") if isinstance(part, dict) else part for part in content)
        content = [part for part in parts if isinstance(part, str)]
    return fields | {"role": role, "content": content}


def chat(where: str, items: list[Any], row: dict[str, Any]) -> Chat:
    """`row` holds the other columns, by folded name."""
    messages = [message(where, item) for item in items]
    system = row.get("system") or row.get("system_prompt") or row.get("system_message")
    if isinstance(system, str) and not blank(system) and messages[0]["role"] != "system":
        messages.insert(0, {"role": "system", "content": system})
    tools = unquoted(row.get("tools") or row.get("functions"))
    return Chat(messages, None if blank(tools) else _without_nulls(_listed(where, "tools", tools)))


def gathered(rows: Iterable[Row]) -> Iterator[Row]:
    """`rows`, with those that are single messages joined into chats."""
    held: list[Row] = []
    thread: list[Any] = []
    for row in rows:
        role = _role(row.value) if is_message(row.value) else None
        spoken = role in _SPEAKERS
        ids = [v for k, v in row.value.items() if _THREAD.fullmatch(folded(k))] if spoken else []
        opens = role == "system" or (role == "user" and len(held) >= _LONGEST)
        if held and (not spoken or opens or ids != thread or len(held) >= 4 * _LONGEST):
            yield Row(held[0].where, [one.value for one in held])
            held = []
        if spoken:
            held.append(row)
            thread = ids
        else:
            yield row
    if held:
        yield Row(held[0].where, [one.value for one in held])
