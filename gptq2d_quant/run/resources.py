"""Memory and disk: the batch size, the budgets, and the peaks that a run should expect."""

import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from gptq2d_quant.calibration.self_written import cache_size, windows_at_once
from gptq2d_quant.console import size_text
from gptq2d_quant.errors import UserError
from gptq2d_quant.memory import KEPT
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.model.walk import LEAST_SLOTS
from gptq2d_quant.run.schemes import fused_sets
from gptq2d_quant.settings.schema import Calibrated, Common, QuantizeSettings
from gptq2d_quant.sketches.collect import factor_size, in_groups
from gptq2d_quant.sketches.recipes import RECIPES

TUNING_WINDOWS = 2  # in one step
_LIBRARIES = 600e6  # a process with torch, transformers and Numba loaded, as measured
_EXACT_SCORING = 2e9  # larger models are scored in their own dtype, to save memory


@dataclass(frozen=True)
class Resources:
    budget: int  # of device memory
    batch_size: int
    room: int  # for the factors of one group of layers
    slots: int  # state files that may exist together
    exact_scoring: bool
    device_peaks: dict[str, int]  # by stage
    ram_peak: int
    states_size: int
    sketches_size: int

    @property
    def notes(self) -> list[str]:
        return [
            f"The stage {stage} needs about {size_text(size)} of device memory."
            for stage, size in self.device_peaks.items()
            if "whole model" in stage or size > self.budget
        ]


def memory_budget(device: torch.device, settings: Common) -> int:
    """From the memory that exists, not what is free, so that a resumed run plans the same."""
    if settings.memory_budget:
        return settings.memory_budget
    if device.type == "cuda":
        return int(0.8 * torch.cuda.get_device_properties(device).total_memory)
    limit = Path("/sys/fs/cgroup/memory.max")  # a container's share
    text = limit.read_text().strip() if limit.exists() else ""
    total = psutil.virtual_memory().total
    return int(0.8 * (min(total, int(text)) if text.isdigit() else total))


def window_length(model: StreamedModel, settings: Common) -> int:
    context = getattr(model.text_config, "max_position_embeddings", None) or 0
    if settings.seq_len and 0 < context < settings.seq_len:
        raise UserError(f"seq_len {settings.seq_len} exceeds the model's context of {context}")
    return settings.seq_len or (min(512, context) if context > 0 else 512)


def batch_size(model: StreamedModel, settings: Common, length: int) -> int:
    return settings.batch_size or max(1, (2048 if model.device.type == "cpu" else 8192) // length)


def _existing(path: Path) -> Path:
    return next(parent for parent in (path.resolve(), *path.resolve().parents) if parent.exists())


def _size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _rounding_size(layers: list[Layer], itemsize: int) -> int:
    """A layer's factorizations with the copy that one is made from, or with the sweep's planes.

    Those of the layers that are balanced with it are held as well.
    """
    sets = fused_sets([layer for layer in layers if not layer.is_expert])
    sets += [[layer] for layer in layers if layer.is_expert]
    return itemsize * max(
        sum(m * m + n * n for m, n in shapes)
        + max(max(max(m, n) ** 2, 6 * m * n) for m, n in shapes)
        for shapes in ([layer.shape for layer in readers] for readers in sets)
    )


def _activations(model: StreamedModel, layers: list[Layer], tokens: int) -> int:
    """What one block keeps for its backward pass."""
    routed = getattr(model.text_config, "num_experts_per_tok", None) or 1
    families = {layer.family: layer for layer in layers}.values()
    widths = sum(sum(k.shape) * (routed if k.is_expert else 1) for k in families)
    return 2 * tokens * widths * model.dtype.itemsize


def plan_resources(
    model: StreamedModel, layers: list[Layer], settings: Calibrated, length: int, ranks: int
) -> Resources:
    job = settings if isinstance(settings, QuantizeSettings) else None
    recipe = RECIPES.get(settings.sketch)
    walks = recipe is not None and not (job and job.hessians)
    if walks and recipe and (settings.power_iters or recipe.least_passes) < recipe.least_passes:
        raise UserError(
            f"power_iters: {settings.sketch} needs at least {recipe.least_passes} passes"
        )
    if walks and recipe and not recipe.later and (settings.power_iters or 1) > 1:
        raise UserError(f"power_iters is for yaqa-a and yaqa-b; {settings.sketch} has one pass")
    budget = memory_budget(model.device, settings)
    batch = min(batch_size(model, settings, length), settings.samples)

    heaviest = max(range(len(model.blocks)), key=model.size_of)
    inside = [layer for layer in layers if layer.block == heaviest] or layers[:1]
    weights = model.size_of(None) + model.size_of(heaviest)
    activations = _activations(model, inside, batch * length)
    rounding = _rounding_size(layers, 8 if job.use_fp64 else 4) if job else 0
    room = budget - weights - max(activations, rounding)
    itemsize = 8 if settings.fp64_accum else 4
    peaks = {"rounding": weights + rounding}
    if recipe:
        groups = in_groups(inside, recipe, itemsize, room) if walks else [[k] for k in inside]
        factors = max(sum(factor_size(k, recipe, itemsize) for k in group) for group in groups)
        peaks = {"sketching and rounding": weights + factors + max(activations, rounding)}
    refines = bool(job and (job.drift or job.tune_steps))
    if (walks or refines) and not settings.calibration:
        at_once = min(settings.samples, windows_at_once(model, length, budget))
        if not at_once:
            raise UserError(
                f"the model ({size_text(model.size)}) cannot be held in {size_text(budget)} to "
                "write its own text; give a file or data set with --calibration"
            )
        peaks["writing text (whole model)"] = model.size + at_once * cache_size(model, length)
    if job and job.tune_steps:
        kept = _activations(model, inside, TUNING_WINDOWS * length) * len(model.blocks)
        logits = 8 * TUNING_WINDOWS * length * model.vocabulary
        codes = 1.5 * sum(layer.entries for layer in layers)  # with their scales' optimizer
        peaks["tuning (whole model)"] = needed = int(model.size + codes + kept + logits)
        if needed > budget:
            raise UserError(
                f"tuning needs the whole model on the device, about {size_text(needed)}, and the "
                f"budget is {size_text(budget)}; pass --tune-steps 0 or raise --memory-budget"
            )

    tokens = -(-settings.samples // (1 if refines else ranks)) * length
    state = tokens * model.text_config.hidden_size * model.dtype.itemsize
    scratch = Path(settings.work_dir or settings.output)
    free = shutil.disk_usage(_existing(scratch)).free
    slots = len(model.blocks) + LEAST_SLOTS if recipe and recipe.backward else LEAST_SLOTS
    slots = min(slots, (settings.disk_budget or free // (2 * ranks)) // state)
    if slots < LEAST_SLOTS and settings.disk_budget and walks:
        least = size_text(LEAST_SLOTS * state)
        raise UserError(f"disk_budget is too small: hidden states need at least {least}")
    slots = max(slots, LEAST_SLOTS)
    stores = walks and (job is None or job.target_bits or job.drift)
    triangles = sum(
        k.shape[1] ** 2 + k.shape[0] ** 2 * bool(recipe and recipe.backward) for k in layers
    )
    peak = max(peaks.values())
    on_host = peak + min(peak, KEPT) if model.device.type == "cpu" else 2 * weights
    return Resources(
        budget=budget,
        batch_size=batch,
        room=room,
        slots=slots,
        exact_scoring=model.size * 4 / model.dtype.itemsize < _EXACT_SCORING,
        device_peaks=peaks,
        ram_peak=int(_LIBRARIES + on_host),
        states_size=slots * state * ranks if walks or refines else 0,
        sketches_size=triangles * itemsize // 2 if stores else 0,
    )


def check_disk(needs: Iterable[tuple[Path, int]], held: Iterable[Path]) -> None:
    """Refuse to start without room. What the `held` folders contain is already part of the need."""
    totals: dict[int, tuple[Path, int]] = {}
    for path, size in (*needs, *((folder, -_size_of(folder)) for folder in held)):
        place, total = totals.get(device := _existing(path).stat().st_dev, (_existing(path), 0))
        totals[device] = (place, total + size)
    for place, total in totals.values():
        if total > (free := shutil.disk_usage(place).free):
            raise UserError(
                f"the run needs {size_text(total)} more disk under {place}, and {size_text(free)} "
                "is free; make room, or use --work-dir or --disk-budget"
            )
