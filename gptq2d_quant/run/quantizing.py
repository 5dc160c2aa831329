"""The steps of `quantize` on either side of the rounding itself."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from gptq2d_quant.calibration.self_written import HELD_OUT, windows_at_once
from gptq2d_quant.errors import UserError
from gptq2d_quant.evaluation.scoring import open_quantized, score
from gptq2d_quant.formats.base import Schemes
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.run.folder import OutputFolder, refuse_differences
from gptq2d_quant.run.job import Job, contents_identity, settings_identity
from gptq2d_quant.run.opening import Opened
from gptq2d_quant.run.plan import Plan
from gptq2d_quant.run.resources import Resources, check_disk
from gptq2d_quant.settings.schema import Override, QuantizeSettings
from gptq2d_quant.sketches.recipes import RECIPES
from gptq2d_quant.sketches.store import SketchStore

_WRITTEN_HELD_OUT = 128  # tokens in a self-written held-out window; sampling is slow


@dataclass(frozen=True)
class Start:
    run: dict[str, Any]  # the identity
    given: list[Tensor]
    finished: bool


def check_combinations(settings: QuantizeSettings) -> None:
    recipe = RECIPES.get(settings.sketch)
    if settings.hessians:
        if not Path(settings.hessians).is_dir():
            raise UserError(f"hessians: no such folder: {settings.hessians}")
    elif settings.target_bits and not (recipe and recipe.backward):
        raise UserError(
            f"target_bits needs a sketch with gradients, and {settings.sketch} has none"
        )
    elif settings.drift and not recipe:
        raise UserError("drift needs a sketch, and the sketch is none")
    if settings.allowed_bits and not settings.target_bits:
        raise UserError("allowed_bits has no use without target_bits")
    if settings.backend == "triton" and settings.device == "cpu":
        raise UserError("the triton backend needs a GPU")


def disk_needs(
    model: StreamedModel, settings: QuantizeSettings, plan: Plan, resources: Resources
) -> tuple[int, int]:
    """Bytes under the output folder, and bytes of hidden states."""
    stages = bool(settings.drift) + bool(settings.tune_steps)
    codes = (stages and stages + 1) * int(1.05 * sum(layer.entries for layer in plan.schemes))
    size = plan.size(model, settings.target_bits)
    return size + codes + resources.sketches_size, resources.states_size


def start(
    opened: Opened,
    settings: QuantizeSettings,
    plan: Plan,
    resources: Resources,
    folder: OutputFolder,
) -> Start:
    """Read the inputs, and compare them with what the folder already holds."""
    model = opened.model
    if folder.publishing:
        folder.publish()
    earlier = None if settings.overwrite else folder.earlier_run()
    finished = earlier is not None and folder.record() is None
    if finished:
        folder.check_whole()
    else:
        folder.check_ours()
    run = settings_identity(settings, opened.length)
    if earlier:
        refuse_differences(folder.output, earlier, run)
    given = opened.read(settings.samples + settings.eval_samples)
    if (settings.drift or settings.tune_steps) and min(len(given) or 2, settings.samples) < 2:
        raise UserError("drift and tuning check themselves on a held-out window, so they need two")
    if not finished:
        output, states = disk_needs(model, settings, plan, resources)
        check_disk(
            [(folder.output, output), (folder.scratch, states)], [folder.path, folder.scratch]
        )
    run |= contents_identity(model, given) | {"sketches": None}
    if settings.hessians:
        store = SketchStore.open(Path(settings.hessians))
        run["sketches"] = store.check(list(plan.schemes), len(model.blocks), run["weights"])
    if earlier:
        refuse_differences(folder.output, earlier, run)
    return Start(earlier or run, given, finished)  # an earlier release's identity stays its own


def held_out_score(job: Job, settings: QuantizeSettings, staged: Path) -> dict[str, Any] | None:
    """Score the files just written, on windows that calibration did not see."""
    model, count = job.model, settings.eval_samples
    uses_data = (
        settings.drift
        or settings.tune_steps
        or not (settings.hessians or settings.sketch == "none")
    )
    windows = job.given[settings.samples :] or (
        [] if uses_data or settings.hessians else job.given[:count]
    )
    text, length = "the calibration source", min(job.length, _WRITTEN_HELD_OUT)
    if count and not windows and windows_at_once(model, length, job.resources.budget):
        text, windows = "text that the model wrote", job.written(count, length, HELD_OUT)
    if not windows:
        return None
    with job.timed("scoring"):
        if job.resources.exact_scoring:
            model = StreamedModel(model.source, model.device, "float32", settings.trust_remote_code)
        quantized = open_quantized(str(staged), model, settings.trust_remote_code)
        batch = job.resources.batch_size
        return score(model, quantized, windows, job.folder.scratch / "scoring", batch) | {
            "text": text
        }


def resolved(
    settings: QuantizeSettings, job: Job, plan: Plan, schemes: Schemes
) -> QuantizeSettings:
    """The settings with the run's choices filled in. An allocation becomes ordinary overrides."""
    update: dict[str, Any] = {"seq_len": job.length, "format": plan.format_name}
    if (
        settings.group_size == "auto"
        and len(sizes := {s.group_size for s in schemes.values()}) == 1
    ):
        update["group_size"] = sizes.pop() or "channel"
    if job.model.source.on_hub:
        update["revision"] = job.model.source.folder.name
    if plan.free:
        overrides = dict(settings.overrides)
        for layer in (layer for group in plan.free for layer in group):
            earlier = overrides.pop(layer.family, Override())
            overrides[layer.family] = earlier.model_copy(update={"bits": schemes[layer].bits})
        update |= {"overrides": overrides, "target_bits": None, "allowed_bits": []}
    return settings.model_copy(update=update)
