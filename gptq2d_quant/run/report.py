"""Gathering what a run did into report.json. No calibration text or absolute path goes in."""

from pathlib import Path
from typing import Any

from gptq2d_quant import __version__
from gptq2d_quant.console import log, some
from gptq2d_quant.evaluation.pages import CARD, PAGE, licence_of, write_pages
from gptq2d_quant.files import write_json, write_text
from gptq2d_quant.formats.base import Schemes
from gptq2d_quant.run.blocks import layer_records
from gptq2d_quant.run.folder import REPORT, VERSION, visible_files
from gptq2d_quant.run.job import Job
from gptq2d_quant.run.opening import public_name
from gptq2d_quant.run.plan import Plan, average_bits
from gptq2d_quant.settings.resolve import outcome, to_yaml
from gptq2d_quant.settings.schema import QuantizeSettings

SETTINGS = "gptq2d.yaml"


def _layer_warnings(schemes: Schemes, records: dict[str, dict[str, Any]]) -> list[str]:
    counted = {layer: records[layer.name]["tokens"] for layer in schemes}
    scarce = [k for k, tokens in counted.items() if tokens is not None and tokens < k.shape[1]]
    raised = [
        k for k in schemes if any(records[k.name][s].get("raised") for s in ("input", "output"))
    ]
    found = {
        "Calibration data is too scarce, with fewer tokens than inputs, for": [
            k for k in scarce if not k.is_expert
        ],
        "Starved experts, with fewer tokens than inputs, leaned on their block's pool:": [
            k for k in scarce if k.is_expert
        ],
        "Damping was raised, because the data is too scarce or too uniform, for": raised,
    }
    return [f"{text} {some(k.name for k in layers)}." for text, layers in found.items() if layers]


def _gain(layers: list[dict[str, Any]]) -> float | None:
    """Plain rounding's predicted error over ours."""
    rated = [layer for layer in layers if layer["error"] > 0]
    weights = [1.0 if k["predicted_kl"] is None else k["predicted_kl"] for k in rated]
    gains = (w * k["plain_error"] / k["error"] for w, k in zip(weights, rated, strict=True))
    return sum(gains) / sum(weights) if sum(weights) else None


def write_report(
    folder: Path,
    job: Job,
    settings: QuantizeSettings,
    plan: Plan,
    schemes: Schemes,
    run: dict[str, Any],
    size: int,
    scores: dict[str, Any] | None,
    stages: list[dict[str, Any]],
    earlier_warnings: list[str],
) -> dict[str, Any]:
    model, records = job.model, layer_records(job)
    warnings = _layer_warnings(schemes, records)
    warnings += [
        f"The {s['stage']} stage did not lower held-out KL and was dropped."
        for s in stages
        if not s["kept"]
    ]
    if settings.eval_samples and not scores:
        warnings.append("No KL was measured: the data had no windows to spare. Run gptq2d eval.")
    for warning in warnings:
        log.warning(warning)
    layers = [
        {"name": k.name, "block": k.block, "role": k.role, "shape": list(k.shape)}
        | vars(scheme)
        | records[k.name]
        | {
            "starved": k.is_expert
            and (records[k.name]["tokens"] or 0) < k.shape[1]
            and records[k.name]["tokens"] is not None
        }
        for k, scheme in schemes.items()
    ]
    shown = outcome(settings) | {"model": public_name(settings.model)}
    shown["calibration"] = [public_name(source.path) for source in settings.calibration]
    if settings.hessians:
        shown["hessians"] = public_name(settings.hessians)
        del shown["sketch"], shown["labels"]  # the store's own settings decided these
    packed = sum(plan.format.size(k, s, model.stored_dtype) for k, s in schemes.items())
    write_text(folder / SETTINGS, to_yaml(settings))
    report = {
        "version": VERSION,
        "tool": f"gptq2d_quant {__version__}",
        "model": shown["model"],
        "on_hub": model.source.on_hub,
        "licence": licence_of(model.source.folder),
        "format": plan.format_name,
        "schemes": list(dict.fromkeys(map(str, schemes.values()))),
        "sizes": {
            "original_bytes": model.source.stored_size,
            "quantized_bytes": size,
            "code_bits": average_bits(schemes),
            "stored_bits": 8 * packed / sum(layer.entries for layer in schemes),
        },
        "evaluation": scores,
        "predicted_gain_over_plain_rounding": _gain(layers),
        "refinements": stages,
        "seconds": job.seconds(),
        "warnings": [*plan.warnings, *earlier_warnings, *warnings],
        "settings": shown,
        "dense": plan.describe(model)["dense"],
        "layers": layers,
        "run": run,
        "files": sorted({*visible_files(folder), REPORT, CARD, PAGE}),
    }
    write_pages(folder, report)
    write_json(folder / REPORT, report)
    return report
