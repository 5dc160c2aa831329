"""From a preset, a YAML file and explicit values to checked settings, and back to YAML."""

import difflib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError

from gptq2d_quant.console import log
from gptq2d_quant.errors import UserError
from gptq2d_quant.settings.schema import (
    PRESETS,
    VERSION,
    Calibrated,
    Common,
    Override,
    Source,
    key_name,
    traits,
)
from gptq2d_quant.settings.yaml_file import read_yaml

Settings = TypeVar("Settings", bound=Common)


def resolve(
    kind: type[Settings], given: dict[str, Any], config: str | os.PathLike[str] | None = None
) -> Settings:
    """`given` wins over the file, and the file over the preset."""
    values: dict[str, Any] = {}
    if config is not None:
        path = Path(os.path.expanduser(config))
        values = _map_paths(kind, _tidy(read_yaml(path)), _relative_to(path.parent))
        if str(values.get("version", VERSION)) not in map(str, range(1, VERSION + 1)):
            raise UserError(f"{path}: this release reads settings of version 1 to {VERSION} only")
    values |= _map_paths(kind, _tidy(given), lambda text, _: os.path.expanduser(text))
    if str(values.get("version")) == "1" and "balance" in kind.model_fields.keys() - values.keys():
        log.info("These settings are of version 1, which did not balance. --balance turns it on.")
        values["balance"] = False
    preset = (
        PRESETS.get(key_name(values.get("preset")), {}) if "preset" in kind.model_fields else {}
    )
    try:
        return kind.model_validate(preset | values)
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise UserError(_explain(kind, dict(problems[0]))) from error


def to_yaml(settings: Calibrated) -> str:
    """The settings that decide the result, to be saved in the output folder."""
    folder = Path(settings.output).resolve()

    def from_output(text: str, _: bool) -> str:
        if not os.path.exists(text):
            return text
        try:
            return os.path.relpath(Path(text).resolve(), folder)
        except ValueError:  # on another Windows drive
            return os.path.abspath(text)

    values = _map_paths(type(settings), outcome(settings), from_output)
    return yaml.safe_dump({"version": VERSION} | values, sort_keys=False, allow_unicode=True)


def outcome(settings: Common, exclude_none: bool = True) -> dict[str, Any]:
    """The settings that decide what a run makes, as plain values."""
    values = settings.model_dump(mode="json", exclude_none=exclude_none)
    return {k: v for k, v in values.items() if traits(type(settings), k).get("outcome", True)}


def sources_of(settings: Common, sources: list[Source]) -> list[Source]:
    """`sources` with the run's own column, split and so on filled in."""
    weights = settings.source_weights or [source.weight for source in sources]
    if len(weights) != len(sources):
        raise UserError(f"source_weights has {len(weights)} numbers for {len(sources)} sources")
    shared = settings.model_dump(include=set(Source.model_fields), exclude_none=True)
    return [
        Source.model_validate(shared | source.model_dump(exclude_none=True) | {"weight": weight})
        for source, weight in zip(sources, weights, strict=True)
    ]


def _tidy(values: dict[str, Any]) -> dict[str, Any]:
    return {key_name(key): value for key, value in values.items() if value is not None}


def _relative_to(folder: Path) -> Callable[[str, bool], str]:
    def locate(text: str, maybe_hub_name: bool) -> str:
        path = folder / os.path.expanduser(text)
        like_a_hub_name = text.count("/") <= 1 and text[:1] not in "./~" and not is_data_file(text)
        hub = maybe_hub_name and like_a_hub_name and not os.path.exists(path)
        return text if hub or not text else os.path.realpath(path)

    return locate


def is_data_file(name: str) -> bool:
    suffixes = (".txt", ".text", ".md", ".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".parquet")
    return name.lower().removesuffix(".gz").endswith(suffixes)


def _map_paths(
    kind: type[Common], values: dict[str, Any], change: Callable[[str, bool], str]
) -> dict[str, Any]:
    def convert(value: Any, maybe: bool) -> Any:
        if isinstance(value, (list, tuple)):
            return [convert(item, maybe) for item in value]
        if isinstance(value, dict):
            return {k: convert(v, maybe) if key_name(k) == "path" else v for k, v in value.items()}
        if isinstance(value, (str, os.PathLike)) and "\0" not in os.fspath(value):
            return change(os.fspath(value), maybe)
        return value

    marks = {name: traits(kind, name).get("path") for name in kind.model_fields}
    return {k: convert(v, marks[k] == "maybe") if marks.get(k) else v for k, v in values.items()}


def _explain(kind: type[Common], problem: dict[str, Any]) -> str:
    place = [str(part) for part in problem["loc"]]
    name = ".".join(place)
    if problem["type"] == "extra_forbidden":
        owner = kind if len(place) == 1 else Override if place[0] == "overrides" else Source
        close = difflib.get_close_matches(place[-1], owner.model_fields, 1)
        return f"unknown setting {name}" + (f"; did you mean {close[0]}?" if close else "")
    if problem["type"] == "missing":
        return f"{name} is required" + (" (-o DIR)" if name == "output" else "")
    reason = problem["msg"].removeprefix("Value error, ").split(", unable to")[0]
    return f"{name}: {reason[0].lower()}{reason[1:]}, not {str(problem['input'])[:60]!r}"
