"""What readers pass along, and the record of what they read."""

import ast
import json
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Row:
    where: str  # the file and line, for errors
    value: Any
    continues: bool = False  # a further piece of the text before it


@dataclass
class Record:
    """What has been read of one source. It may be uploaded, so it holds no path and no text."""

    files: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rows: int = 0

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def folded(name: Any) -> str:
    return str(name).strip().casefold().replace(" ", "_").replace("-", "_")


def blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value or value.isspace()
    return value is None or value in ([], {}) or value != value  # pandas has NaN for a gap


def unquoted(value: Any) -> Any:
    """The list or mapping that a string spells, in JSON or as pandas writes it; else `value`."""
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        for parse in (json.JSONDecoder(strict=False).decode, ast.literal_eval):
            try:
                return parse(value.strip())
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
    return value
