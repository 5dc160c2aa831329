"""Running the refinements in order, and checking each on calibration windows that it never saw."""

import shutil
from collections.abc import Callable
from typing import Any

from gptq2d_quant.console import log
from gptq2d_quant.evaluation.compare import compare
from gptq2d_quant.files import read_json, write_json
from gptq2d_quant.refine.drift import correct_drift
from gptq2d_quant.refine.tuning import tune
from gptq2d_quant.run.blocks import CodeStore
from gptq2d_quant.run.job import Job
from gptq2d_quant.run.plan import Plan
from gptq2d_quant.settings.schema import QuantizeSettings
from gptq2d_quant.sketches.store import SketchStore

_CHECK_SHARE = 16  # one window in this many is held out


def refine(
    job: Job, settings: QuantizeSettings, plan: Plan, sketches: SketchStore | None, codes: CodeStore
) -> tuple[CodeStore, list[dict[str, Any]]]:
    """The best codes, and each stage's held-out KL."""
    numbered = list(enumerate(job.windows))
    split = len(numbered) - max(1, len(numbered) // _CHECK_SHARE)
    used, held_out = dict(numbered[:split]), dict(numbered[split:])

    def drift(before: CodeStore, after: CodeStore) -> None:
        assert sketches is not None
        correct_drift(job, plan, sketches, before, after, used, settings.drift)

    def tuning(before: CodeStore, after: CodeStore) -> None:
        dtypes = plan.format.scale_dtypes(job.model.stored_dtype)
        tune(job, before, after, used, settings.tune_steps, dtypes)

    def score(store: CodeStore, make: Callable[[], None] = lambda: None) -> float:
        path = store.folder / "score.json"
        if not path.exists():
            make()
            original, walk = (
                job.walk(f"check-{n}", held_out) for n in ("original", store.folder.name)
            )
            original.reach(len(job.model.blocks))
            with job.model.edited(store.apply):
                write_json(path, compare(original, walk))
            shutil.rmtree(walk.states.folder)
        return float(read_json(path)["kl"]["mean"])

    with job.timed("checking stages"):
        best = score(codes)
    history = [{"stage": "rounding", "kl": best, "kept": True}]
    for name, wanted, stage in (
        ("drift", settings.drift, drift),
        ("tuning", settings.tune_steps, tuning),
    ):
        if wanted:
            result = CodeStore(job.folder.path / name, job, codes.schemes)
            with job.timed(name):
                kl = score(result, lambda: stage(codes, result))  # noqa: B023 - called at once
            history.append({"stage": name, "kl": kl, "kept": kl < best})
            log.info("Held-out KL %.5f before %s and %.5f after it.", best, name, kl)
            if kl < best:
                codes, best = result, kl
    return codes, history
