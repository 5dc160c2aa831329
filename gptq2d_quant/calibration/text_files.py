"""Rows from text, JSON Lines, JSON, CSV and TSV files, gzipped or not, read lazily."""

import codecs
import csv
import gzip
import io
import json
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from gptq2d_quant.calibration.columns import KNOWN, STRUCTURED, Row, ask_for_column, folded
from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.settings.schema import Source

MAX_ROW = 64 << 20  # characters
MAX_JSON = 256 << 20  # characters of a JSON file, which has to be parsed whole
_HEADER_SEARCH = 50  # lines
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_UNDECODED = {chr(code) for code in range(0xDC80, 0xDD00)}


def _encoding(start: bytes, stated: str | None) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if stated:
        return stated
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:  # UTF-16 without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _lines(path: Path, source: Source, limit: int = MAX_ROW) -> Iterator[str]:
    """Decoded lines, each ending in "\\n" whatever the file uses."""
    number = 0
    try:
        with open(path, "rb") as raw:
            data: Any = gzip.open(raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw  # noqa: SIM115
            encoding = _encoding(data.peek(4096)[:4096], source.encoding)
            # Undecodable bytes are let through and looked for, so that the error has a line.
            text = io.TextIOWrapper(data, encoding, errors="surrogateescape")
            while line := text.readline(limit + 1):
                number += 1
                if len(line) > limit:
                    raise UserError(
                        f"{path}, line {number}: over the limit of {limit:,} characters"
                    )
                if "\0" in line:
                    raise UserError(f"{path}, line {number}: holds NUL bytes, so it is not text")
                if not line.isascii() and not _UNDECODED.isdisjoint(line):
                    raise UnicodeError
                yield line.lstrip("\ufeff").removesuffix("\x1a")
    except UnicodeError as error:
        raise UserError(
            f"{path}, line {max(number, 1)}: not {encoding} text; name its encoding, as in "
            "--encoding cp1252, or save it as UTF-8"
        ) from error
    except LookupError as error:
        raise UserError(f"encoding: {source.encoding!r} is not a text encoding") from error
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"cannot read {path}: {first_line(error)}") from error


def read_text(path: Path, source: Source) -> Iterator[Row]:
    for number, line in enumerate(_lines(path, source), 1):
        yield Row(f"{path}, line {number}", line)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(k for i, k in enumerate(keys) if k in keys[:i])} repeats")
    return record


def _parse(text: str, path: Path, line: int) -> Any:
    try:
        return json.loads(text.rstrip(), object_pairs_hook=_unique, strict=False)
    except json.JSONDecodeError as error:
        where = f"{path}, line {line + error.lineno - 1}"
        raise UserError(f"{where}: not valid JSON: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise UserError(f"{path}, line {line}: not usable JSON: {first_line(error)}") from error


def read_json(path: Path, source: Source) -> Iterator[Row]:
    """JSON Lines or one JSON document. The contents decide, since both are named either way."""
    lines = enumerate(_lines(path, source, MAX_JSON), 1)
    start = list(islice(((n, line) for n, line in lines if line.strip()), 2))
    if len(start) == 2 and not _opens_document(start[0][1], path):
        for number, line in chain(start, lines):
            if len(line) > MAX_ROW:
                raise UserError(f"{path}, line {number}: over the limit of {MAX_ROW:,} characters")
            if line.strip():
                yield Row(f"{path}, line {number}", _parse(line, path, number))
    elif start:
        text = io.StringIO()
        for _, line in chain(start, lines):
            if text.write(line) and text.tell() > MAX_JSON:
                raise UserError(
                    f"{path}: over the limit of {MAX_JSON:,} characters; use JSON Lines"
                )
        items = _items(_parse(text.getvalue(), path, start[0][0]), source)
        for number, item in enumerate(items, 1):
            where = f"line {start[0][0]}" if len(items) == 1 else f"item {number}"
            yield Row(f"{path}, {where}", item)


def _opens_document(line: str, path: Path) -> bool:
    try:
        _parse(line, path, 1)
    except UserError:
        return line.strip() in ("[", "{") or ".json" in [s.lower() for s in path.suffixes]
    return False


def _items(document: Any, source: Source) -> list[Any]:
    """The rows of a list, of `{"data": [...]}` or `{"text": [...]}`, or a lone row."""
    if isinstance(document, list):
        return [document] if document and isinstance(document[0], int) else document
    if isinstance(document, dict):
        wanted = {folded(source.column)} if source.column else KNOWN
        named = [value for key, value in document.items() if folded(key) in wanted]
        lists = [v for v in named or document.values() if isinstance(v, list) and v]
        if len(lists) == 1 and isinstance(lists[0][0], (str, list) if named else (str, list, dict)):
            return lists[0]
    return [document]


def read_table(path: Path, source: Source) -> Iterator[Row]:
    lines = _lines(path, source)
    start = list(islice(lines, _HEADER_SEARCH))
    if not any(line.strip() for line in start):
        return
    skipped, separator, header = _find_header(path, start, source)
    spaced = f"{separator} " in start[skipped - 1]  # typed by hand, as in "id, text"
    rows = chain(start[skipped:], lines)
    reader = csv.reader(rows, delimiter=separator, strict=True, skipinitialspace=spaced)
    while True:
        where = f"{path}, line {skipped + reader.line_num + 1}"
        limit = csv.field_size_limit(MAX_ROW)
        try:
            cells = next(reader, None)
        except csv.Error as error:
            raise UserError(f"{where}: broken quoting or an oversized row ({error})") from error
        finally:
            csv.field_size_limit(limit)
        if cells is None:
            return
        if not any(cell.strip() for cell in cells) or [c.strip() for c in cells] == header:
            continue
        if any(cell.strip() for cell in cells[len(header) :]):
            raise UserError(
                f"{where}: {len(cells)} cells under {len(header)} headings; quote text that holds "
                f"{separator!r}"
            )
        record: dict[str, Any] = dict(zip(header, chain(cells, [""] * len(header)), strict=False))
        for name, cell in record.items():
            if folded(name) in STRUCTURED and cell.lstrip().startswith("["):
                record[name] = _parse(cell, path, skipped + reader.line_num)
        yield Row(where, record)


def _split(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_header(path: Path, start: list[str], source: Source) -> tuple[int, str, list[str]]:
    """The first line that names a usable column: lines to skip, the separator, the headings."""
    separators = "\t,;|" if ".tsv" in path.name.lower() else ",;\t|"
    wanted = {folded(source.column)} if source.column else KNOWN
    for number, line in enumerate(start, 1):
        splits = [(separator, _split(line, separator)) for separator in separators]
        splits = [(s, cells) for s, cells in splits if wanted & set(map(folded, cells))]
        if splits:
            # Under a lone heading, the separator is one that leaves the rows whole.
            separator, header = max(
                splits, key=lambda split: (len(split[1]), _stays_whole(start[number:], split[0]))
            )
            names = [folded(cell) for cell in header if folded(cell) in wanted]
            if len(set(names)) < len(names):
                raise UserError(f"{path}, line {number}: a heading repeats: {', '.join(header)}")
            return number, separator, header
    first = next(line for line in start if line.strip())
    headings = max((_split(first, separator) for separator in separators), key=len)
    raise ask_for_column(str(path), headings, source)


def _stays_whole(lines: list[str], separator: str) -> bool:
    try:
        return all(len(cells) <= 1 for cells in csv.reader(lines, delimiter=separator))
    except csv.Error:  # a cell too long to judge by
        return True
