"""From a sketch to a metric that holds on text that calibration did not see."""

from dataclasses import dataclass
from typing import Any

import torch

from gptq2d_quant.rounding.layer import Axis, order_and_factor
from gptq2d_quant.sketches.gram import Factor

_LEAST_SHRINKAGE = 0.003


@dataclass(frozen=True)
class _Rule:
    noise_share: float  # shrinkage for each unit of measured noise
    unmeasured: float  # shrinkage of a factor that another tool made
    damping: float


# Input factors have small but well-measured eigenvalues, so they take less than the full ratio.
_RULES = {"input": _Rule(0.7, 0.03, 0.001), "output": _Rule(1.0, 0.4, 0.01)}


def regularize(
    side: str,
    factor: Factor | None,
    tokens: int | None,
    shrinkage: float | None,
    damping: float | None,
    dtype: torch.dtype,
) -> tuple[Axis | None, dict[str, Any]]:
    """Factor one side, choosing what is `None` from the data. Also returns the values used."""
    if factor is None or (side == "output" and shrinkage == 1):  # rows would be independent
        return None, {}
    rule = _RULES[side]
    if shrinkage is None:
        measured = rule.unmeasured if factor.noise is None else rule.noise_share * factor.noise
        shrinkage = max(measured, _LEAST_SHRINKAGE)
    asked = rule.damping if damping is None else damping
    # With fewer tokens than channels the factor is singular, and even its diagonal is unsure.
    scarce = tokens is not None and tokens < len(factor.matrix)
    start = 10 * rule.damping if scarce and not damping else asked
    target = factor.matrix.diagonal() if factor.bulk is None else factor.bulk
    axis = order_and_factor(factor.matrix, target, shrinkage, start, dtype)
    if axis is None:
        return None, {}
    return axis, {"shrinkage": shrinkage, "damping": axis.damping, "raised": axis.damping > asked}
