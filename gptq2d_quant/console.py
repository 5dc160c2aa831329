"""Messages and progress bars, all on standard error."""

import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
log = logging.getLogger("gptq2d_quant")


class Forecast:
    """The time left for a whole run: the work that remains, at the pace so far."""

    def __init__(self, stages: dict[str, tuple[float, int]]) -> None:
        """For each progress bar, in order: the work of one item, and the number of items."""
        self._pending, self._work, self._seconds = dict(stages), 0.0, 0.0

    def follow(self, bar: "tqdm[Item]", stage: str) -> Iterator[Item]:
        if stage not in self._pending:
            yield from bar
            return
        names = list(self._pending)
        each = self._pending[stage][0]
        self._pending = {k: self._pending[k] for k in names[names.index(stage) + 1 :]}
        left = each * (bar.total or 0) + sum(work * count for work, count in self._pending.values())
        for item in bar:
            start = time.perf_counter()
            yield item
            self._seconds += time.perf_counter() - start
            self._work, left = self._work + each, left - each
            seconds = max(0, left) * self._seconds / (self._work or 1)
            bar.set_postfix_str(f"whole run: about {tqdm.format_interval(seconds)} left", False)


_forecast: ContextVar[Forecast | None] = ContextVar("forecast", default=None)


@contextmanager
def forecasting(stages: dict[str, tuple[float, int]]) -> Iterator[None]:
    token = _forecast.set(Forecast(stages))
    try:
        yield
    finally:
        _forecast.reset(token)


def progress(
    items: Iterable[Item], stage: str, unit: str, total: int | None = None
) -> Iterable[Item]:
    quiet = os.environ.get("RANK", "0") != "0"
    pause = 0.1 if sys.stderr.isatty() else 10  # a log file keeps every redraw
    bar = tqdm(items, stage, total, unit=unit, disable=quiet, mininterval=pause)
    return forecast.follow(bar, stage) if (forecast := _forecast.get()) else bar


def size_text(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def some(names: Iterable[str], most: int = 4) -> str:
    """The first few of `names`, for a one-line message."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
