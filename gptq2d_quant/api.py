"""The three commands as Python calls. Keyword arguments are the settings of docs/settings.md."""

from os import PathLike
from typing import Any

from gptq2d_quant import pipeline
from gptq2d_quant.settings.resolve import resolve
from gptq2d_quant.settings.schema import EvalSettings, QuantizeSettings, SketchSettings

Name = str | PathLike[str] | None


def quantize(
    model: Name = None, output: Name = None, *, config: Name = None, **settings: Any
) -> dict[str, Any]:
    """Quantize `model` into the folder `output`, and return the contents of its report.json."""
    given = {"model": model, "output": output, **settings}
    return pipeline.quantize(resolve(QuantizeSettings, given, config))


def sketch(
    model: Name = None, output: Name = None, *, config: Name = None, **settings: Any
) -> dict[str, Any]:
    """Store the sketches of `model` in the folder `output`, for `quantize(hessians=...)`."""
    given = {"model": model, "output": output, **settings}
    return pipeline.sketch(resolve(SketchSettings, given, config))


def evaluate(
    original: Name = None, quantized: Name = None, *, config: Name = None, **settings: Any
) -> dict[str, Any]:
    """KL, both perplexities and top-1 agreement, each with its standard error."""
    given = {"original": original, "quantized": quantized, **settings}
    return pipeline.evaluate(resolve(EvalSettings, given, config))
