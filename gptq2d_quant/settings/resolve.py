"""From a preset, a YAML file and explicit values to checked settings."""

import difflib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from gptq2d_quant.console import log
from gptq2d_quant.errors import UserError
from gptq2d_quant.file_kinds import like_a_file
from gptq2d_quant.settings.checks import check
from gptq2d_quant.settings.schema import (
    PRESETS,
    VERSION,
    Common,
    Output,
    OutputSettings,
    Override,
    QuantizeSettings,
    Source,
)
from gptq2d_quant.settings.values import Strict, commas, key_name, listed, traits
from gptq2d_quant.settings.yaml_file import read_yaml

Settings = TypeVar("Settings", bound=Common)
_OF_GGUF = {"types_from", "gguf_template", "max_shard_size"}
_BEFORE_4: dict[str, Any] = {"shuffle": False, "tune_steps": 0, "default_text": "unprompted"}
_EARLIER_DEFAULTS: dict[str, dict[str, Any]] = {
    "1": _BEFORE_4 | {"balance": False, "samples": 128},
    "2": _BEFORE_4 | {"balance": True, "samples": 128},
    "3": _BEFORE_4 | {"balance": True},
}
_EARLIER_BEST = {"tune_steps": 96}  # what that preset then added


def resolve(
    kind: type[Settings], given: dict[str, Any], config: str | os.PathLike[str] | None = None
) -> Settings:
    """`given` wins over the file, and the file over the preset."""
    values: dict[str, Any] = {}
    if config is not None:
        path = Path(os.path.expanduser(config))
        values = map_paths(kind, _tidy(read_yaml(path)), _relative_to(path.parent))
        if str(values.get("version", VERSION)) not in map(str, range(1, VERSION + 1)):
            raise UserError(f"{path}: this release reads settings of version 1 to {VERSION} only")
    given = map_paths(kind, _tidy(given), lambda text, _: os.path.expanduser(text))
    if "outputs" not in given:
        _refuse_shadowed(given, listed(values.get("outputs", [])))
    values = _with_earlier_defaults(kind, _over(values, given))
    if kind is QuantizeSettings:
        values = _with_outputs(values)
    try:
        settings = kind.model_validate(values)
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise UserError(_explain(kind, dict(problems[0]))) from error
    check(settings)
    settings._file = None if config is None else os.path.expanduser(config)
    return settings


def _with_earlier_defaults(kind: type[Common], values: dict[str, Any]) -> dict[str, Any]:
    """A file that names an earlier version means what it meant then."""
    version = str(values.get("version"))
    left_out = kind.model_fields.keys() - values.keys()
    earlier = {k: v for k, v in _EARLIER_DEFAULTS.get(version, {}).items() if k in left_out}
    if "tune_steps" in earlier and key_name(values.get("preset")) == "best":
        earlier |= _EARLIER_BEST
    if earlier:
        shown = ", ".join(f"{key}: {str(value).lower()}" for key, value in earlier.items())
        log.info("These settings are of version %s, and keep its defaults (%s).", version, shown)
    # Each output's own preset decides its steps, so those are filled in with it.
    return values | {key: value for key, value in earlier.items() if key != "tune_steps"}


def _over(lower: dict[str, Any], upper: dict[str, Any]) -> dict[str, Any]:
    """`upper` wins. Its overrides follow those of `lower`; `type` and `bits` are one setting."""
    if upper.keys() & {"type", "bits"}:
        lower = {key: value for key, value in lower.items() if key not in ("type", "bits")}
    if "overrides" in lower.keys() & upper.keys():
        upper = upper | {"overrides": [*listed(lower["overrides"]), *listed(upper["overrides"])]}
    return lower | upper


def _refuse_shadowed(given: dict[str, Any], outputs: list[Any]) -> None:
    """A flag should win over the file, and would make outputs alike that are meant to differ."""
    own = {key_name(key) for output in outputs if isinstance(output, dict) for key in output}
    if own & {"type", "bits"}:
        own |= {"type", "bits"}
    if both := sorted(own & given.keys() - {"overrides"}):
        raise UserError(f"{both[0]} is set by the outputs of the settings file; change it there")


def _with_preset(values: dict[str, Any], version: Any) -> dict[str, Any]:
    preset, stages = key_name(values.get("preset")), dict[str, Any]()
    if str(version) in _EARLIER_DEFAULTS:
        stages = _EARLIER_BEST if preset == "best" else {"drift": 0, "tune_steps": 0}
    return PRESETS.get(preset, {}) | stages | values


def _is_other_format(values: dict[str, Any]) -> bool:
    """Whether an output's format, or else its type, shows that it is no GGUF file."""
    if (format := key_name(values.get("format", "auto"))) != "auto":
        return format != "gguf"
    named = str(values.get("type") or ("int" if "bits" in values else "f32"))
    return not re.fullmatch(r"(?i)i?q\d\w*|b?f\d+|mxfp4[-_]moe", named)


def _with_gguf(values: dict[str, Any]) -> dict[str, Any]:
    """GGUF's own settings imply the format, which has a usual type of its own."""
    format = key_name(values.get("format", "auto"))
    if format == "auto" and values.keys() & _OF_GGUF:
        format, values = "gguf", values | {"format": "gguf"}
    if {"types_from", "bits"} <= values.keys():
        raise UserError("types_from and bits both decide the types; give one")
    typed = values.keys() & {"type", "bits", "target_bits", "target_size", "types_from"}
    return values | {"type": "Q4_K_M"} if format == "gguf" and not typed else values


def _with_outputs(values: dict[str, Any]) -> dict[str, Any]:
    """Several types become outputs, and each output inherits what it does not set."""
    types, outputs = commas(values.get("type", [])), listed(values.get("outputs", []))
    if len(types) > 1:
        if outputs or "bits" in values:
            raise UserError("several types cannot be combined with outputs or bits")
        outputs, types = [{"type": name} for name in types], []
    values = {k: v for k, v in values.items() if k != "type"}
    values |= {"type": types[0]} if types else {}
    inherited = {key: value for key, value in values.items() if key in OutputSettings.model_fields}
    whole = _with_preset(values, values.get("version"))
    sketch, filled = whole.get("sketch"), []
    if not all(isinstance(output, dict) for output in outputs):
        raise UserError("outputs: each one is a set of settings, such as {name: a, type: int3}")
    has_gguf = not all(_is_other_format(_over(inherited, output)) for output in outputs)
    for output in outputs:
        own = _with_preset(_over(inherited, output), values.get("version"))
        if has_gguf and _is_other_format(own):
            own = {k: v for k, v in own.items() if k in output or k not in _OF_GGUF}
        if "sketch" in output or own.pop("sketch", sketch) != sketch:
            raise UserError("outputs share one sketch, so set sketch or preset fast beside outputs")
        filled.append(_with_gguf(own))
    return _with_gguf(whole) | {"outputs": filled}


def each_output(settings: QuantizeSettings) -> list[tuple[str | None, QuantizeSettings]]:
    """Each output's given name, and the settings that would make it in a run of its own."""
    return [
        (
            output.name,
            settings.model_copy(
                update={key: getattr(output, key) for key in OutputSettings.model_fields}
                | {"outputs": []}
            ),
        )
        for output in settings.outputs
    ] or [(None, settings)]


def outcome(settings: Common, exclude_none: bool = True) -> dict[str, Any]:
    """The settings that decide what a run makes, as plain values."""
    values = settings.model_dump(mode="json", exclude_none=exclude_none)
    if values.get("type") or values.get("types_from"):
        del values["bits"]
    if "overrides" in values:
        merged = {pattern: rule for rules in values["overrides"] for pattern, rule in rules.items()}
        if len(merged) == sum(map(len, values["overrides"])):  # no pattern repeats
            values["overrides"] = merged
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
        is_data = like_a_file(text) or any(mark in text for mark in "*?[")
        like_a_hub_name = text.count("/") <= 1 and text[:1] not in "./~" and not is_data
        hub = maybe_hub_name and like_a_hub_name and not os.path.exists(path)
        return text if hub or not text else os.path.realpath(path)

    return locate


def map_paths(
    kind: type[Strict], values: dict[str, Any], change: Callable[[str, bool], str]
) -> dict[str, Any]:
    def convert(value: Any, maybe: bool) -> Any:
        if isinstance(value, (list, tuple)):
            return [convert(item, maybe) for item in value]
        if isinstance(value, dict):
            return {k: convert(v, maybe) if key_name(k) == "path" else v for k, v in value.items()}
        if isinstance(value, (str, os.PathLike)) and "\0" not in os.fspath(value):
            return change(os.fspath(value), maybe)
        return value

    if "outputs" in values:
        outputs = listed(values["outputs"])
        mapped = [
            map_paths(Output, _tidy(k), change) if isinstance(k, dict) else k for k in outputs
        ]
        values = values | {"outputs": mapped}
    marks = {name: traits(kind, name).get("path") for name in kind.model_fields}
    return {k: convert(v, marks[k] == "maybe") if marks.get(k) else v for k, v in values.items()}


def _explain(kind: type[Common], problem: dict[str, Any]) -> str:
    path = problem["loc"]
    # Which of the mappings an override came in means nothing to a user.
    place = [str(part) for k, part in enumerate(path) if path[k - 1 : k] != ("overrides",)]
    name = ".".join(place)
    if problem["type"] == "extra_forbidden":
        if place[0] == "outputs" and len(place) == 3 and place[2] in kind.model_fields:
            return f"{name}: all outputs share this setting, so put it beside outputs"
        inner = Override if "overrides" in place else Output if place[0] == "outputs" else Source
        owner = kind if len(place) == 1 else inner
        close = difflib.get_close_matches(place[-1], owner.model_fields, 1)
        return f"unknown setting {name}" + (f"; did you mean {close[0]}?" if close else "")
    if problem["type"] == "missing":
        return f"{name} is required" + (" (-o DIR)" if name == "output" else "")
    reason = problem["msg"].removeprefix("Value error, ").split(", unable to")[0]
    if problem["type"] == "string_pattern_mismatch" and place[-1] == "name":
        reason = "expected a plain folder name"
    if problem["type"] == "string_pattern_mismatch" and name == "default_text":
        reason = "expected auto, prompted, unprompted, ultrachat or ultrachat@REVISION"
    if problem["type"] == "value_error" and isinstance(problem["input"], dict):
        return f"{name}: {reason}" if name else reason
    return f"{name}: {reason[0].lower()}{reason[1:]}, not {str(problem['input'])[:60]!r}"
