"""Every setting of the three commands."""

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

VERSION = 2
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return None if _word(value) == "auto" else value


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, (list, tuple)) else [value]


def _commas(value: Any) -> Any:
    """Items may be joined by commas, except in regular expressions, which need their own."""
    items: list[Any] = []
    for item in _listed(value):
        plain = isinstance(item, str) and not item.startswith("re:")
        items += [part.strip() for part in item.split(",") if part.strip()] if plain else [item]
    return items


def _size(value: Any) -> Any:
    if not isinstance(value, str) or _word(value) == "auto":
        return _number(value)
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?)\s*([kmgt]?)(i?)b?", _word(value))
    if not found:
        raise ValueError("expected a size such as 500MB or 8GB")
    unit = 1024 ** list(_UNITS).index(found[2]) if found[3] else _UNITS[found[2]]
    return int(float(found[1]) * unit)


def _group(value: Any) -> Any:
    text = str(_word(value))
    if text in ("channel", "-1"):
        return "channel"
    if text != "auto" and not (text.isascii() and text.isdigit() and int(text) > 0):
        raise ValueError("expected a positive whole number, channel or auto")
    return text if text == "auto" else int(text)


def _overrides(value: Any) -> Any:
    """Accept the flag's form, `PATTERN:bits=8,group_size=32`, beside a mapping."""
    if isinstance(value, dict):
        return value
    result = {}
    for item in _listed(value):
        pattern, _, rest = str(item).rpartition(":")
        pairs = [part.split("=") for part in rest.split(",")]
        if not pattern or any(len(pair) != 2 for pair in pairs):
            raise ValueError("expected PATTERN:KEY=VALUE, such as down_proj:bits=8,group_size=32")
        result[pattern] = dict(pairs)
    return result


def key_name(key: Any) -> str:
    return str(key).strip().lower().replace("-", "_")


Word, Number = BeforeValidator(_word), BeforeValidator(_number)
Bits = Annotated[int, Field(ge=2, le=8), Number]
Count = Annotated[int, Field(ge=1), Number]
Natural = Annotated[int, Field(ge=0), Number]
AutoCount = Annotated[Annotated[int, Field(ge=1)] | None, Number]
Fraction = Annotated[Annotated[float, Field(ge=0, le=1)] | None, Number]
Damping = Annotated[Annotated[float, Field(ge=0)] | None, Number]
Weight = Annotated[float, Field(gt=0)]
Size = Annotated[Annotated[int, Field(gt=0)] | None, BeforeValidator(_size)]
GroupSize = Annotated[int | Literal["auto", "channel"], BeforeValidator(_group)]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
SketchName = Literal["tempered", "blend", "kfac", "gptq", "yaqa-a", "yaqa-b", "none"]


def setting(default: Any, text: str, placeholder: str | None = None, **extra: Any) -> Any:
    """`outcome=False` marks a setting that changes how a run goes, and not what it makes."""
    return Field(default, description=text, json_schema_extra={"placeholder": placeholder, **extra})


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _spelling(cls, value: Any) -> Any:
        if isinstance(value, str) and "path" in cls.model_fields:
            return {"path": value}
        if isinstance(value, dict):
            return {key_name(key): item for key, item in value.items() if item is not None}
        return value


class Source(Strict):
    """One source of text. What it leaves out comes from the settings of the same name."""

    path: Text
    dataset_config: Text | None = None
    split: Text | None = None
    column: Text | None = None
    encoding: Text | None = None
    weight: Weight = 1.0


class Override(Strict):
    bits: Bits | None = None
    group_size: GroupSize | None = None
    symmetric: bool | None = None


Sources = Annotated[list[Source], BeforeValidator(_listed)]


class Common(Strict):
    dataset_config: Text | None = setting(None, "Configuration of a Hub data set.", "NAME")
    split: Text | None = setting(None, "Split of a data set, if not `train`.", "NAME")
    column: Text | None = setting(
        None, "Column that holds the text, messages or token ids, where that is not plain.", "NAME"
    )
    encoding: Text | None = setting(
        None, "Encoding of text files that are not Unicode, such as `cp1252`.", "NAME"
    )
    source_weights: Annotated[list[Weight], BeforeValidator(_commas)] = setting(
        [], "Each source's share of the windows, in order.", "W,W"
    )
    seq_len: Annotated[Annotated[int, Field(ge=2)] | None, Number] = setting(
        None, "Tokens in a window; 512 unless the model's context is shorter.", "N", auto=True
    )
    seed: Natural = setting(0, "Seed of sampled labels and self-written text.", "N")
    revision: Text | None = setting(None, "Branch, tag or commit of a Hub model.", "NAME")
    trust_remote_code: bool = setting(False, "Run code that comes with the model.", outcome=False)
    device: Text = setting(
        "auto",
        "`cpu`, `cuda`, `cuda:1` and so on; `auto` takes a GPU where there is one.",
        "NAME",
        outcome=False,
    )
    dtype: Annotated[Literal["auto", "bfloat16", "float16", "float32"], Word] = setting(
        "auto",
        "Dtype that the model runs in here; `auto` is its own where the device has it natively, "
        "else float32. The output keeps the model's dtype.",
    )
    batch_size: AutoCount = setting(
        None,
        "Windows that run together. Halved when the device runs out of memory.",
        "N",
        outcome=False,
        auto=True,
    )
    memory_budget: Size = setting(
        None,
        "Device memory to plan for, such as `20GB`; by default 80% of all there is.",
        "SIZE",
        outcome=False,
        auto=True,
    )
    work_dir: Text | None = setting(
        None, "Folder for hidden states, if not beside the output.", "DIR", outcome=False, path=True
    )


class Calibrated(Common):
    version: Natural = setting(
        VERSION, "Version of the settings format.", "N", hidden=True, outcome=False
    )
    model: Text = setting(
        ..., "Hub name or folder of the model.", "MODEL", positional=True, path="maybe"
    )
    output: Text = setting(..., "Folder to write.", "DIR", outcome=False, path=True, short="-o")
    calibration: Sources = setting(
        [],
        "A file, folder or Hub data set; repeat it to mix several. With none, the model writes "
        "its own text.",
        "SOURCE",
        path="maybe",
    )
    samples: Count = setting(128, "Calibration windows.", "N")
    sketch: Annotated[SketchName, Word] = setting(
        "tempered", "How each layer's Hessian is estimated. `none` is plain rounding."
    )
    labels: Annotated[int, Field(ge=1, le=4096), Number] = setting(
        32, "Labels sampled for each token. They share one backward pass.", "N"
    )
    power_iters: AutoCount = setting(
        None, "Passes of `yaqa-a` (6) or `yaqa-b` (1).", "N", auto=True
    )
    fp64_accum: bool = setting(False, "Sum the factors in float64.")
    disk_budget: Size = setting(
        None,
        "Disk space for each process's hidden states; by default half of what is free.",
        "SIZE",
        outcome=False,
        auto=True,
    )
    overwrite: bool = setting(
        False, "Discard an earlier run in the output folder and start again.", outcome=False
    )
    dry_run: bool = setting(
        False, "Print the plan and stop. Reads only the config and tensor headers.", outcome=False
    )


class SketchSettings(Calibrated):
    start_layer: Natural = setting(0, "First block to sketch, counted from 0.", "N", outcome=False)
    end_layer: AutoCount = setting(None, "Block to stop before.", "N", outcome=False)
    layout: Annotated[Literal["native", "yaqa"], Word] = setting(
        "native", "Our safetensors store, or YAQA's `.pt` files."
    )


class QuantizeSettings(Calibrated):
    preset: Annotated[Literal["fast", "default", "best"], Word] = setting(
        "default", "A set of other settings. Any that you give yourself wins.", outcome=False
    )
    bits: Bits = setting(4, "Bits of each weight's code, 2 to 8.", "N")
    group_size: GroupSize = setting(
        "auto",
        "Weights that share a scale, or `channel` for a whole row; `auto` is the largest of "
        "128, 64 and 32 that fits.",
        "N",
    )
    symmetric: bool = setting(True, "Use grids with no zero point.")
    ignore: Annotated[list[Text], BeforeValidator(_commas)] = setting(
        [], "Layers to leave dense; repeat it for several patterns.", "PATTERN"
    )
    overrides: Annotated[dict[str, Override], BeforeValidator(_overrides)] = setting(
        {},
        "Other `bits`, `group_size` or `symmetric` for some layers, as in `down_proj:bits=8`. "
        "Later ones win.",
        "PATTERN:KEY=VALUE",
        flag="--override",
    )
    target_bits: Annotated[float, Field(ge=2, le=8)] | None = setting(
        None, "Choose each layer's bits so that their average, scales aside, is at most this.", "X"
    )
    allowed_bits: Annotated[list[Bits], BeforeValidator(_commas)] = setting(
        [],
        "Widths that `target_bits` may use; by default those of 2, 3, 4, 5, 6 and 8 that the "
        "format holds.",
        "N,N",
    )
    format: Annotated[Literal["auto", "compressed-tensors", "gptq", "dense"], Word] = setting(
        "auto",
        "Checkpoint format; `auto` is compressed-tensors, or dense for a model that it cannot "
        "hold.",
    )
    hessians: Text | None = setting(
        None, "Use stored sketches, ours or YAQA's, in place of calibration.", "DIR", path=True
    )
    input_shrinkage: Fraction = setting(
        None,
        "Shrinkage of the input factor toward its diagonal; by default chosen from the data.",
        "X",
        auto=True,
    )
    output_shrinkage: Fraction = setting(
        None, "The same for the output factor. 1 gives one-sided rounding.", "X", auto=True
    )
    input_damping: Damping = setting(
        None, "Added to the input factor's diagonal, whose mean is 1.", "X", auto=True
    )
    output_damping: Damping = setting(None, "The same for the output factor.", "X", auto=True)
    balance: bool = setting(
        True,
        "Rescale layers' input channels to suit the grid, and undo that in the tensors before.",
    )
    drift: Annotated[float, Field(ge=0, le=1)] = setting(
        0.0, "Share of earlier layers' error that later layers are asked to undo.", "X"
    )
    tune_steps: Natural = setting(0, "Steps of tuning scales and norms against end-to-end KL.", "N")
    use_fp64: bool = setting(False, "Factor and sweep in float64.")
    backend: Annotated[Literal["auto", "numba", "triton", "torch"], Word] = setting(
        "auto", "Kernel of the sweep.", outcome=False
    )
    eval_samples: Natural = setting(8, "Held-out windows for the closing KL; 0 skips it.", "N")


class EvalSettings(Common):
    original: Text = setting(
        ..., "Hub name or folder of the original model.", "ORIGINAL", positional=True, path="maybe"
    )
    quantized: Text = setting(
        ..., "Hub name or folder of the quantized one.", "QUANTIZED", positional=True, path="maybe"
    )
    data: Sources = setting(
        [],
        "Text to score on, in any form that calibration takes. With none, the original writes it.",
        "SOURCE",
        path="maybe",
    )
    samples: Count = setting(32, "Windows to score.", "N")


PRESETS: dict[str, dict[str, Any]] = {
    "fast": {"sketch": "gptq"},
    "default": {},
    "best": {"drift": 0.9, "tune_steps": 96},
}


def traits(kind: type[Strict], name: str) -> dict[str, Any]:
    """What `setting` recorded beside a field's default."""
    extra = kind.model_fields[name].json_schema_extra
    return dict(extra) if isinstance(extra, dict) else {}
