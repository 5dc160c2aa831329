"""Opening a source: a file, a folder, a saved `datasets` folder or a Hub data set."""

import gzip
from collections.abc import Callable, Iterable, Iterator
from itertools import tee
from pathlib import Path
from typing import Any

from gptq2d_quant.calibration.columns import Row, contents
from gptq2d_quant.calibration.text_files import read_json, read_table, read_text
from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.settings.resolve import is_data_file
from gptq2d_quant.settings.schema import Source

_PAPERWORK = ("readme", "license", "licence", "dataset_info")


def _numbered(name: str, open_rows: Callable[[], Iterable[Any]]) -> Iterator[Row]:
    try:
        for number, row in enumerate(open_rows(), 1):
            yield Row(f"{name}, row {number}", row)
    except UserError:
        raise
    except Exception as error:  # Arrow, the Hub client and the network each have their own
        raise UserError(f"cannot read {name}: {first_line(error)}") from error


def _read_parquet(path: Path, source: Source) -> Iterator[Row]:
    def rows() -> Iterator[Any]:
        from pyarrow.parquet import ParquetFile

        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            for batch in ParquetFile(file, buffer_size=1 << 20).iter_batches(64):
                yield from batch.to_pylist()

    return _numbered(str(path), rows)


_READERS = {
    ".json": read_json, ".jsonl": read_json, ".ndjson": read_json,
    ".csv": read_table, ".tsv": read_table, ".parquet": _read_parquet,
    ".txt": read_text, ".text": read_text, ".md": read_text, ".raw": read_text, "": read_text,
}  # fmt: skip


def _read_file(path: Path, source: Source) -> Iterator[Row]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _READERS:
        raise UserError(f"{path}: unknown kind of file; use one of {' '.join(_READERS).strip()}")
    return contents(_READERS[suffix](path, source), source)


def _saved_dataset(source: Source) -> Any:
    import datasets

    saved = datasets.load_from_disk(source.path)
    if not isinstance(saved, dict):
        return saved
    split = source.split or (next(iter(saved)) if len(saved) == 1 else "train")
    if split not in saved:
        raise UserError(f"{source.path} has no split {split!r}; give --split: {some(saved)}")
    return saved[split]


def _streamed_dataset(source: Source) -> Any:
    import datasets

    return datasets.load_dataset(
        source.path, source.dataset_config, split=source.split or "train", streaming=True
    )


class InMemory:
    """Texts, chats, rows or token ids that the caller holds. They are iterated once."""

    path, weight = "texts", 1.0

    def __init__(self, rows: Any, column: str | None = None) -> None:
        self.column = column
        self._rows = iter([rows] if isinstance(rows, str) else rows)

    def __iter__(self) -> Iterator[Any]:
        self._rows, rows = tee(self._rows)
        return (row.tolist() if hasattr(row, "tolist") else row for row in rows)


def check_exists(source: Source | InMemory) -> None:
    if isinstance(source, InMemory):
        return
    name = source.path
    like_a_path = is_data_file(name) or name.count("/") > 1 or name[0] in "./" or "\\" in name
    if like_a_path and not Path(name).exists():
        raise UserError(f"no such file or folder: {name}")


def read_source(source: Source | InMemory) -> Iterator[Row]:
    if isinstance(source, InMemory):
        rows = _numbered(source.path, source.__iter__)
        yield from contents(rows, Source(path=source.path, column=source.column))
        return
    check_exists(source)
    path = Path(source.path)
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        yield from contents(_numbered(source.path, lambda: _saved_dataset(source)), source)
    elif not path.exists() or (path.is_dir() and (source.split or source.dataset_config)):
        name = f"the data set {source.path}"
        yield from contents(_numbered(name, lambda: _streamed_dataset(source)), source)
    elif path.is_dir():
        for file in sorted(path.rglob("*")):
            hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
            paperwork = file.name.lower().startswith(_PAPERWORK)
            if file.is_file() and is_data_file(file.name) and not hidden and not paperwork:
                yield from _read_file(file, source)
    else:
        yield from _read_file(path, source)
