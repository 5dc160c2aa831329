"""Messages and progress bars, all on standard error."""

import logging
import os
import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
log = logging.getLogger("gptq2d_quant")


def progress(
    items: Iterable[Item], stage: str, unit: str, total: int | None = None
) -> "tqdm[Item]":
    quiet = os.environ.get("RANK", "0") != "0"
    pause = 0.1 if sys.stderr.isatty() else 10  # a log file keeps every redraw
    return tqdm(items, stage, total, unit=unit, disable=quiet, mininterval=pause)


def size_text(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def some(names: Iterable[str], most: int = 4) -> str:
    """The first few of `names`, for a one-line message."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
