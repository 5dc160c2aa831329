"""Results as text for a terminal. Only measured figures go into a report's rows."""

import re
from typing import Any

from gptq2d_quant.console import size_text, some

Rows = list[tuple[str, ...]]


def with_error(entry: dict[str, Any], digits: str, scale: float = 1) -> str:
    error = "" if entry["stderr"] is None else f" ± {scale * entry['stderr']:{digits}}"
    return f"{scale * entry['mean']:{digits}}{error}"


def _kl(scores: dict[str, Any], tails: bool = True) -> str:
    """An earlier release's report has no percentiles."""
    kl = scores["kl"]
    tail = ", 99% {p99:.4f}, 99.9% {p999:.4f}".format(**kl) if tails and "p99" in kl else ""
    return f"{with_error(kl, '.5f')} (median {kl['median']:.5f}{tail})"


def _kl_and_share(scores: dict[str, Any]) -> str:
    weights = scores.get("weights_only")
    return _kl(scores) + (f"; weights alone {weights['kl']['mean']:.5f}" if weights else "")


def _top1(scores: dict[str, Any]) -> str:
    return with_error(scores["top1_agreement"], ".2f", 100)


def _scored_on(scores: dict[str, Any]) -> str:
    source = f" of {scores['text']}" if "text" in scores else ""
    return f"{scores['tokens']:,} tokens{source}, in {scores['dtype']}"


def _parts(scores: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """The assistant's tokens, and each source. A name must not break out of a table's cell."""
    found = [("assistant's tokens", scores["assistant"])] if "assistant" in scores else []
    for source in scores.get("sources", ()):
        name = re.sub(r"[^\w .,+=@/-]", "?", source["name"])
        found += [(name, source), *((f"{name}, {k}", part) for k, part in _parts(source))]
    return found


def score_rows(scores: dict[str, Any]) -> Rows:
    rows: Rows = [("KL, nats a token", _kl(scores)), ("Top-1 agreement, %", _top1(scores))]
    if weights := scores.get("weights_only"):
        rows.insert(1, ("KL of the weights alone", _kl(weights)))
    rows += [
        (f"KL, {name}", f"{_kl(part)}; top-1 {_top1(part)}%; {part['tokens']:,} tokens")
        for name, part in _parts(scores)
    ]
    if plain := scores.get("plain_rounding"):
        rows += [("KL of plain rounding", _kl(plain)), ("Top-1 of plain rounding, %", _top1(plain))]
    return [
        *rows,
        ("Perplexity, original", with_error(scores["perplexity_original"], ".3f")),
        ("Perplexity, quantized", with_error(scores["perplexity_quantized"], ".3f")),
        ("Scored on", _scored_on(scores)),
    ]


def _checks(outcomes: dict[str, str]) -> str:
    passed = [name for name, outcome in outcomes.items() if outcome.startswith("passed")]
    others = [name for name in outcomes if name not in passed]
    return f"passed: {', '.join(passed)}" + (f"; not run: {', '.join(others)}" if others else "")


def result_rows(report: dict[str, Any]) -> Rows:
    sizes = report["sizes"]
    bits = "{code_bits:.2f} in codes, {stored_bits:.2f} as stored"
    return [
        ("Format", f"{report['format']}: {'; '.join(report['schemes'])}"),
        ("Size", f"{size_text(sizes['original_bytes'])} → {size_text(sizes['quantized_bytes'])}"),
        *([("Bits a weight", bits.format(**sizes))] if sizes["code_bits"] else []),
        *(score_rows(report["evaluation"]) if report["evaluation"] else []),
        *([("Checks", _checks(report["checks"]))] if report.get("checks") else []),
        ("Time", f"{sum(report['seconds'].values()):.0f} s"),
    ]


def output_table(outputs: list[dict[str, Any]]) -> Rows:
    rows: Rows = [
        ("Output", "Format", "Size", "Bits a weight", "KL", "Top-1, %", "KL of plain rounding")
    ]
    for output in outputs:
        scores, stored = output["evaluation"], output["sizes"]["quantized_bytes"]
        count = output["sizes"].get("parameters")
        size = size_text(stored), f"{8 * stored / count:.2f}" if count else "-"
        plain = (scores or {}).get("plain_rounding")
        figures = (_kl_and_share(scores), _top1(scores)) if scores else ("-", "-")
        rows.append(
            (output["name"], output["format"], *size, *figures, _kl(plain, False) if plain else "-")
        )
    return rows


def _checkpoint_table(checkpoints: list[dict[str, Any]]) -> Rows:
    original = with_error(checkpoints[0]["perplexity_original"], ".3f")
    rows: Rows = [("Checkpoint", "Size", "KL", "Top-1, %", f"Perplexity (original {original})")]
    for k in checkpoints:
        perplexity = with_error(k["perplexity_quantized"], ".3f")
        rows.append((k["name"], size_text(k["bytes"]), _kl_and_share(k), _top1(k), perplexity))
        rows += [(f"  {name}", "", _kl(part), _top1(part), "") for name, part in _parts(k)]
    return rows


def _layout_rows(layout: dict[str, Any]) -> Rows:
    rows: Rows = [
        (f"{k['count']} × {k['layer']}", "{}×{}, {scheme}; {kernels}".format(*k["shape"], **k))
        for k in layout["schemes"]
    ]
    rows += [
        (f"Dense, {size_text(k['bytes'])}", f"{some(k['tensors'], 2)}: {k['reason']}")
        for k in layout["dense"]
    ]
    title = f"Output {layout['name'] or ''}".strip()
    return [*rows, (title, f"{size_text(layout['output_bytes'])}, {layout['format']}")]


def _data_rows(plan: dict[str, Any]) -> Rows:
    rows: Rows = [("Windows", f"up to {plan['samples']} of {plan['seq_len']} tokens")]
    if not plan["data"]["sources"] and (text := plan["data"]["default_text"]):
        rows.append(("Data", f"written by the model, {text}"))
    for source in plan["data"]["sources"]:
        parts = [
            f"{source['tokens']:,} tokens from {source['rows']:,} row{'s' * (source['rows'] != 1)}",
            *([f"of {some(source['files'])}"] if source["files"] else []),
            *([f"in the column {source['column']}"] if source["column"] else []),
        ]
        rows += [(f"Data, {source['name']}", " ".join(parts)), ("It begins", repr(source["start"]))]
        rows += [("Skipped", some(source["skipped"]))] if source["skipped"] else []
    return rows


def _tuning_rows(plan: dict[str, Any]) -> Rows:
    if not plan.get("tuning_share"):
        return []
    steps = ", ".join(
        f"{k['tune_steps']} steps"
        + (" after drift correction" if k["drift"] else "")
        + (f" for {k['name']}" if k["name"] else "")
        for k in plan.get("outputs", [plan])
        if k["tune_steps"]
    )
    share = f"about {plan['tuning_share']:.0%} of the time"
    return [("Tuning", f"{steps}; {share}, which --tune-steps 0 saves")]


def _plan_rows(plan: dict[str, Any]) -> Rows:
    peaks = "; ".join(f"{size_text(size)} for {k}" for k, size in plan["device_bytes"].items())
    passes = ", ".join(f"{count:g} {kind}" for kind, count in plan["passes"].items() if count)
    return [
        *(row for layout in plan.get("outputs", [plan]) for row in _layout_rows(layout)),
        *_data_rows(plan),
        ("Peak device memory", f"{peaks} (budget {size_text(plan['memory_budget'])})"),
        ("Peak RAM", size_text(plan["ram_bytes"])),
        ("Peak disk", size_text(plan["disk_bytes"])),
        ("Windows in a batch", str(plan["batch_size"])),
        *([("Passes over each block", passes)] if passes else []),
        *_tuning_rows(plan),
    ]


def summarize(result: dict[str, Any]) -> str:
    """A plan, a report, a finished sketch or sets of scores."""
    footer = ""
    if "plan" in result:
        rows = _plan_rows(result["plan"])
    elif "sketches" in result:
        stored = "{stored} of the model's {of} layers".format(**result["sketches"])
        rows = [("Sketches stored", stored)]
    elif "outputs" in result:
        rows, scores = output_table(result["outputs"]), result["outputs"][0]["evaluation"]
        footer = f"\nScored on {_scored_on(scores)}." if scores else ""
    elif "checkpoints" in result:
        rows = _checkpoint_table(result["checkpoints"])
        footer = f"\nScored on {_scored_on(result['checkpoints'][0])}."
    else:
        rows = result_rows(result) if "sizes" in result else score_rows(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines) + footer
