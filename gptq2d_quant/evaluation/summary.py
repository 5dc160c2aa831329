"""Results as text for a terminal."""

from typing import Any

from gptq2d_quant.console import size_text, some


def with_error(entry: dict[str, Any], digits: str, scale: float = 1) -> str:
    error = "" if entry["stderr"] is None else f" ± {scale * entry['stderr']:{digits}}"
    return f"{scale * entry['mean']:{digits}}{error}"


def score_rows(scores: dict[str, Any]) -> list[tuple[str, str]]:
    source = f" of {scores['text']}" if "text" in scores else ""
    return [
        (
            "KL, nats a token",
            f"{with_error(scores['kl'], '.5f')} (median {scores['kl']['median']:.5f})",
        ),
        ("Perplexity, original", with_error(scores["perplexity_original"], ".3f")),
        ("Perplexity, quantized", with_error(scores["perplexity_quantized"], ".3f")),
        ("Top-1 agreement, %", with_error(scores["top1_agreement"], ".2f", 100)),
        ("Scored on", f"{scores['tokens']:,} tokens{source}, in {scores['dtype']}"),
    ]


def result_rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    sizes, gain = report["sizes"], report["predicted_gain_over_plain_rounding"]
    return [
        ("Format", f"{report['format']}: {'; '.join(report['schemes'])}"),
        ("Size", f"{size_text(sizes['original_bytes'])} → {size_text(sizes['quantized_bytes'])}"),
        (
            "Bits a weight",
            f"{sizes['code_bits']:.2f} in codes, {sizes['stored_bits']:.2f} as stored",
        ),
        *(score_rows(report["evaluation"]) if report["evaluation"] else []),
        *(
            [("Gain over plain rounding", f"{gain:.1f}× less error, as the sketches predict")]
            if gain
            else []
        ),
        ("Time", f"{sum(report['seconds'].values()):.0f} s"),
    ]


def _plan_rows(plan: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [
        (
            f"{k['count']} × {k['layer']}",
            f"{k['shape'][0]}×{k['shape'][1]}, {k['scheme']}; vLLM: {k['vllm']}",
        )
        for k in plan.get("schemes", [])
    ]
    rows += [
        (f"Dense, {size_text(k['bytes'])}", f"{some(k['tensors'], 2)}: {k['reason']}")
        for k in plan.get("dense", [])
    ]
    if "format" in plan:
        rows.append(("Output", f"{size_text(plan['output_bytes'])}, {plan['format']}"))
    peaks = "; ".join(
        f"{size_text(size)} for {stage}" for stage, size in plan["device_bytes"].items()
    )
    return [
        *rows,
        ("Peak device memory", f"{peaks} (budget {size_text(plan['memory_budget'])})"),
        ("Peak RAM", size_text(plan["ram_bytes"])),
        ("Peak disk", size_text(plan["disk_bytes"])),
        ("Windows in a batch", str(plan["batch_size"])),
    ]


def summarize(result: dict[str, Any]) -> str:
    """A plan, a report, a finished sketch or a set of scores."""
    if "plan" in result:
        rows = _plan_rows(result["plan"])
    elif "sketches" in result:
        rows = [
            ("Sketches stored", "{stored} of the model's {of} layers".format(**result["sketches"]))
        ]
    else:
        rows = result_rows(result) if "sizes" in result else score_rows(result)
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)
