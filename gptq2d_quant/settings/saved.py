"""Settings as they are written into a folder that people upload."""

import glob
import os
from pathlib import Path

import yaml

from gptq2d_quant.settings.resolve import map_paths, outcome
from gptq2d_quant.settings.schema import VERSION, Calibrated


def to_yaml(settings: Calibrated, in_memory: dict[str, str]) -> str:
    """The settings that decide the result, to be saved in the output folder.

    What was given `in_memory` becomes a path that does not exist, so that no rerun guesses it.
    """
    folder = Path(settings.output).resolve()
    values = map_paths(type(settings), outcome(settings), lambda text, _: _portable(text, folder))
    return yaml.safe_dump(
        {"version": VERSION} | values | {k: f"./{v}" for k, v in in_memory.items()},
        sort_keys=False,
        allow_unicode=True,
    )


def _portable(text: str, folder: Path) -> str:
    """A path as seen from `folder`, which people upload, so never through someone's home."""
    if not glob.glob(text) and not os.path.exists(text):
        return text
    path, home = Path(text).resolve(), Path.home().resolve()
    if path.is_relative_to(home) and not folder.is_relative_to(home):
        return f"~/{path.relative_to(home).as_posix()}"
    if path.drive == folder.drive:
        relative = Path(os.path.relpath(path, folder))
        if not {"home", "users", home.name.lower()} & {p.lower() for p in relative.parent.parts}:
            return str(relative)
    return f"./{path.name}"


def public_name(name: str) -> str:
    """A Hub name as it is, and of a path only its last part."""
    return Path(name).resolve().name if glob.glob(name) or os.path.exists(name) else name
