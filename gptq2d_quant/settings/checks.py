"""Settings that are each valid, and do not go together."""

import os

from gptq2d_quant.errors import UserError
from gptq2d_quant.settings.schema import (
    Calibrated,
    Common,
    QuantizeSettings,
    Rounding,
    SketchSettings,
)


def check(settings: Common) -> None:
    if settings.work_dir and os.path.isfile(settings.work_dir):
        raise UserError(f"work_dir {settings.work_dir} is a file, not a folder")
    if isinstance(settings, Calibrated) and os.path.isfile(settings.output):
        raise UserError(f"the output {settings.output} is a file, not a folder")
    if isinstance(settings, SketchSettings) and settings.sketch == "none":
        raise UserError("the sketch none has nothing to store")
    if isinstance(settings, QuantizeSettings):
        if settings.hessians and not os.path.isdir(settings.hessians):
            raise UserError(f"hessians: no such folder: {settings.hessians}")
        for output in settings.outputs or [settings]:
            _check_output(output, None if settings.hessians else settings.sketch)


def _check_output(output: Rounding, sketch: str | None) -> None:
    if output.target_bits and sketch in ("gptq", "none"):
        raise UserError(f"target_bits needs a sketch with gradients, and {sketch} has none")
    if output.target_bits and output.type:
        raise UserError(f"target_bits chooses among int2 to int8, so it cannot give {output.type}")
    if output.drift and sketch == "none":
        raise UserError("drift needs a sketch, and the sketch is none")
    if output.allowed_bits and not output.target_bits:
        raise UserError("allowed_bits has no use without target_bits")
