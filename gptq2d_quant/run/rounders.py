"""From a block's sketches to its layers' rounders: regularized, factored and balanced."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from gptq2d_quant.formats.base import Schemes
from gptq2d_quant.formats.folding import foldable
from gptq2d_quant.model.folds import Fold
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.rounding.balance import GroupCosts, choose_multipliers
from gptq2d_quant.rounding.layer import Rounder
from gptq2d_quant.run.job import Job
from gptq2d_quant.run.plan import Plan
from gptq2d_quant.settings.schema import QuantizeSettings
from gptq2d_quant.sketches.regularize import regularize
from gptq2d_quant.sketches.sums import Sketch

# A layer that takes up multipliers has its scales rounded again, which finer codes would feel.
_MOST_MAKER_BITS = 6


@dataclass(frozen=True)
class Ready:
    layer: Layer
    rounder: Rounder
    trace: float | None  # of its sketch
    record: dict[str, Any]  # its tokens, and how its factors were regularized

    def predicted_kl(self, error: float) -> float | None:
        """Half the Hessian's quadratic form. The metric's own trace is the number of entries."""
        return None if self.trace is None else self.trace * error / self.layer.entries / 2


def make_ready(job: Job, plan: Plan, layer: Layer, sketch: Sketch) -> Ready:
    """A layer's rounder, not balanced."""
    settings = job.settings
    assert isinstance(settings, QuantizeSettings)
    dtype = torch.float64 if settings.use_fp64 else torch.float32
    tokens = sketch.tokens
    rows, output = regularize(
        "output", sketch.output, tokens, settings.output_shrinkage, settings.output_damping, dtype
    )
    columns, input = regularize(
        "input", sketch.input, tokens, settings.input_shrinkage, settings.input_damping, dtype
    )
    scale_dtypes = plan.format.scale_dtypes(job.model.stored_dtype)
    rounder = Rounder(rows, columns, dtype, scale_dtypes, settings.backend)
    return Ready(layer, rounder, sketch.trace, {"input": input, "output": output, "tokens": tokens})


def ready_layers(
    job: Job, plan: Plan, schemes: Schemes, sketches: Iterable[tuple[Layer, Sketch]]
) -> Iterator[Ready]:
    """Layers that read one input are balanced together, so each waits for the others."""
    fold_of = {
        reader: fold
        for fold in plan.folds
        if isinstance(fold.maker, str) or schemes[fold.maker].bits <= _MOST_MAKER_BITS
        for reader in fold.readers
    }
    waiting: dict[Layer, Ready] = {}
    for layer, sketch in sketches:
        with job.timed("rounding"):
            waiting[layer], fold = make_ready(job, plan, layer, sketch), fold_of.get(layer)
            del sketch
            complete = all(reader in waiting for reader in fold.readers) if fold else True
            # A reader with no input factor gives no measure of what a scaling would cost it.
            if fold and complete and all(waiting[k].rounder.columns for k in fold.readers):
                _balance(job, schemes, fold, waiting)
        for reader in (fold.readers if fold else [layer]) if complete else ():
            yield waiting.pop(reader)
    yield from waiting.values()


def _balance(job: Job, schemes: Schemes, fold: Fold, ready: dict[Layer, Ready]) -> None:
    costs = []
    for layer in fold.readers:
        one, weight = ready[layer], layer.weight(job.model)
        importance = 1 if one.trace is None else one.trace / layer.entries
        costs.append(GroupCosts(weight, one.rounder, schemes[layer], importance))
    found = choose_multipliers(costs, fold.rows, ready[fold.readers[0]].rounder.columns)
    del costs
    multipliers = foldable(found, fold, job.model)
    for layer in fold.readers:
        ready[layer] = replace(ready[layer], rounder=ready[layer].rounder.balanced(multipliers))
