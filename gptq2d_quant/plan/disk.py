"""Refusing a run that the disks have no room for."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from gptq2d_quant.console import size_text
from gptq2d_quant.errors import UserError


def _existing(path: Path) -> Path:
    return next(parent for parent in (path.resolve(), *path.resolve().parents) if parent.exists())


def free_space(path: Path) -> int:
    return shutil.disk_usage(_existing(path)).free


def _files_in(folders: Iterable[Path]) -> set[Path]:
    return {path for folder in folders for path in folder.rglob("*") if path.is_file()}


def room_at(path: Path, held: Iterable[Path]) -> int:
    """Free bytes, and those that the `held` folders already have of what a run needs."""
    return free_space(path) + sum(file.stat().st_size for file in _files_in(held))


def check_disk(needs: Iterable[tuple[Path, int]], held: Iterable[Path]) -> None:
    """What the `held` folders contain is already part of the need."""
    files = _files_in(held)
    totals: dict[int, tuple[Path, int]] = {}
    for path, size in (*needs, *((file.parent, -file.stat().st_size) for file in files)):
        place, total = totals.get(device := _existing(path).stat().st_dev, (_existing(path), 0))
        totals[device] = (place, total + size)
    for place, total in totals.values():
        if total > (free := free_space(place)):
            raise UserError(
                f"the run needs {size_text(total)} more disk under {place}, and {size_text(free)} "
                "is free; make room, or use --work-dir or --disk-budget"
            )
