"""The three commands, stage by stage.

settings → plan → windows → layer walk → sketches → sweep → codes → checkpoint → report
"""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gptq2d_quant.calibration.self_written import EVALUATION, windows_at_once, write_windows
from gptq2d_quant.console import log, progress
from gptq2d_quant.errors import UserError
from gptq2d_quant.evaluation.scoring import open_quantized, score
from gptq2d_quant.formats.base import Schemes
from gptq2d_quant.formats.writer import Writer
from gptq2d_quant.model.layers import find_layers
from gptq2d_quant.ranks import Ranks
from gptq2d_quant.refine.stages import refine
from gptq2d_quant.run import quantizing, sketching
from gptq2d_quant.run.blocks import CodeStore, choose_widths, round_blocks, store_sketches
from gptq2d_quant.run.earlier import as_begun
from gptq2d_quant.run.folder import OutputFolder
from gptq2d_quant.run.job import Job, contents_identity, settings_identity
from gptq2d_quant.run.opening import data_warnings, describe_resources, opening
from gptq2d_quant.run.plan import Plan, make_plan
from gptq2d_quant.run.report import write_report
from gptq2d_quant.run.resources import batch_size, check_disk, memory_budget, plan_resources
from gptq2d_quant.run.saved_folds import folds_of_run
from gptq2d_quant.settings.schema import EvalSettings, QuantizeSettings, SketchSettings
from gptq2d_quant.sketches.store import SketchStore


def quantize(settings: QuantizeSettings) -> dict[str, Any]:
    quantizing.check_combinations(settings)
    with (
        opening(settings, settings.model, settings.calibration, settings.dtype) as opened,
        ExitStack() as held,
    ):
        model, ranks = opened.model, opened.ranks
        settings = settings.model_copy(update=ranks.from_leader(partial(as_begun, settings)))
        plan = make_plan(model, settings)
        resources = plan_resources(model, list(plan.schemes), settings, opened.length, ranks.count)
        for note in (*plan.notes, *resources.notes):
            log.info(note)
        for warning in plan.warnings:
            log.warning(warning)
        if settings.dry_run:
            disk = sum(quantizing.disk_needs(model, settings, plan, resources))
            output = {"output_bytes": plan.size(model, settings.target_bits)}
            return {"plan": plan.describe(model) | output | describe_resources(resources, disk)}

        folder = OutputFolder(Path(settings.output), work_dir=settings.work_dir)
        ranks.from_leader(lambda: held.enter_context(folder.claimed()))
        start = ranks.from_leader(
            lambda: quantizing.start(opened, settings, plan, resources, folder)
        )
        if start.finished:
            log.info("%s already holds this run, finished. Nothing was changed.", folder.output)
            return (ranks.leads and folder.report()) or {}
        warnings = data_warnings(start.given[: settings.samples], settings.samples, opened.length)
        for warning in warnings:
            log.warning(warning)

        begin = partial(folder.begin, start.run, settings.overwrite)
        with opened.job(settings, plan.layers, resources, folder, start.given, begin) as job:
            if settings.balance and (settings.hessians or settings.sketch != "none"):
                with job.timed("checks"):
                    plan = replace(plan, folds=folds_of_run(job, plan))
            writer = Writer(folder.staged, model, plan.format, list(plan.schemes), plan.folds)
            schemes, stages = _round(job, settings, plan, writer)
        if not ranks.leads:
            return {}
        with job.timed("saving"):
            size = writer.finish(schemes)
        scores = quantizing.held_out_score(job, settings, folder.staged)
        final = quantizing.resolved(settings, job, plan, schemes)
        report = write_report(
            folder.staged, job, final, plan, schemes, start.run, size, scores, stages, warnings
        )
        folder.publish()
        return report


def _round(
    job: Job, settings: QuantizeSettings, plan: Plan, writer: Writer
) -> tuple[Schemes, list[dict[str, Any]]]:
    """Write every block's shard. Returns the schemes used, and what the refinements scored."""
    schemes, leads = plan.schemes, job.ranks.leads
    store = SketchStore.open(Path(settings.hessians)) if settings.hessians else None
    if plan.free or settings.drift:  # these read the sketches again, on the first rank alone
        if store is None:
            store = SketchStore(job.folder.path / "sketches")
            store_sketches(job, list(schemes), store)
        job.ranks = Ranks()
        if not leads:
            return schemes, []
    if store and settings.target_bits and plan.free:
        schemes = choose_widths(job, plan, store, settings.target_bits)
    if not settings.drift and not settings.tune_steps:
        round_blocks(job, plan, schemes, store, writer.shard, writer.write_block)
        return schemes, []

    codes = CodeStore(job.folder.path / "rounded", job, schemes)
    round_blocks(job, plan, schemes, store, codes.path, codes.write)
    job.ranks = Ranks()
    if not leads:
        return schemes, []
    codes, stages = refine(job, settings, plan, store, codes)
    with job.timed("saving"):
        for block in progress(range(len(job.model.blocks)), "Saving", "block"):
            writer.write_block(block, *codes.read(block))
    return schemes, stages


def sketch(settings: SketchSettings) -> dict[str, Any]:
    with (
        opening(settings, settings.model, settings.calibration, settings.dtype) as opened,
        ExitStack() as held,
    ):
        model, ranks = opened.model, opened.ranks
        everything = find_layers(model)[0]
        layers = sketching.chosen_layers(everything, len(model.blocks), settings)
        resources = plan_resources(model, layers, settings, opened.length, ranks.count)
        if settings.dry_run:
            return {
                "plan": describe_resources(
                    resources, resources.sketches_size + resources.states_size
                )
            }

        store = SketchStore(Path(settings.output), settings.layout)
        folder = sketching.work_folder(settings, layers)

        def start() -> Any:
            held.enter_context(folder.claimed())
            run = settings_identity(settings, opened.length)
            sketching.check_store(store, run, settings.overwrite)
            share = sum(not store.has(layer) for layer in layers) / len(layers)
            needs = [
                (store.folder, int(share * resources.sketches_size)),
                (folder.scratch, resources.states_size if share else 0),
            ]
            check_disk(needs, [folder.scratch])
            given = opened.read(settings.samples)
            return run | contents_identity(model, given), given

        def begin() -> None:
            sketching.begin_store(store, run, layers, settings)
            folder.begin(
                run, restart=settings.overwrite or (folder.record() or {}).get("run") != run
            )
            if all(map(store.has, layers)):
                log.info("%s already holds these sketches. Nothing was changed.", store.folder)

        run, given = ranks.from_leader(start)
        for warning in data_warnings(given, settings.samples, opened.length):
            log.warning(warning)
        with opened.job(settings, everything, resources, folder, given, begin) as job:
            store_sketches(job, layers, store)
        if not ranks.leads:
            return {}
        folder.end()
        return {
            "sketches": {
                "layers": len(layers),
                "stored": sum(map(store.has, everything)),
                "of": len(everything),
            }
        }


def evaluate(settings: EvalSettings) -> dict[str, Any]:
    """Both models run in float32 unless a dtype is given: 16 bits would add a KL of their own."""
    dtype = "float32" if settings.dtype == "auto" else settings.dtype
    if settings.work_dir:
        Path(settings.work_dir).mkdir(parents=True, exist_ok=True)
    with (
        opening(settings, settings.original, settings.data, dtype) as opened,
        tempfile.TemporaryDirectory(prefix="gptq2d-", dir=settings.work_dir) as work,
    ):
        model, count, length = opened.model, settings.samples, opened.length
        if not opened.ranks.leads:
            return {}
        quantized = open_quantized(settings.quantized, model, settings.trust_remote_code)
        windows, budget = opened.read(count), memory_budget(model.device, settings)
        for warning in data_warnings(windows, count, length):
            log.warning(warning)
        if not windows:
            if not windows_at_once(model, length, budget):
                raise UserError("the model is too large to write its own text here; give --data")
            seed = (settings.seed, EVALUATION)
            windows = write_windows(model, opened.tokens, count, length, seed, budget, Path(work))
        return score(
            model, quantized, windows, Path(work) / "states", batch_size(model, settings, length)
        )
