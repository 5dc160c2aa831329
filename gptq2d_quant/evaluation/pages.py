"""The model card and report.html, both from the report. Whatever a user named stays text."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from gptq2d_quant.console import size_text, some
from gptq2d_quant.evaluation.summary import result_rows
from gptq2d_quant.files import write_text

CARD, PAGE = "README.md", "report.html"


def licence_of(folder: Path) -> dict[str, str]:
    """The licence fields of a model card's front matter."""
    try:
        text = (folder / CARD).read_text(encoding="utf-8-sig")
    except (OSError, ValueError):
        return {}
    front = re.match(r"---\n(.*?)\n---", text, re.DOTALL)
    fields = re.findall(
        r"^(license(?:_name|_link)?):\s*(?:- *)?(\S.*)$", front[1] if front else "", re.MULTILINE
    )
    return {key: value.strip("\"' ") for key, value in fields}


def _code(value: Any) -> str:
    """A Markdown code span that no text can break out of, in a table or anywhere else."""
    text = " ".join(str(value).split()).replace("|", "\\|") or "-"
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def _heat_map(layers: list[dict[str, Any]]) -> dict[str, Any]:
    """Blocks by roles, shaded on a logarithmic scale. A block's experts share a cell."""
    predicted = all(layer["predicted_kl"] is not None for layer in layers)
    groups = defaultdict(list)
    for layer in layers:
        groups[layer["block"], layer["role"]].append(layer)
    values = {
        place: 1e3 * sum(k["predicted_kl"] for k in group)
        if predicted
        else sum(k["error"] for k in group) / (sum(k["plain_error"] for k in group) or 1)
        for place, group in groups.items()
    }
    logs = [math.log(value) for value in values.values() if value > 0] or [0.0]
    low, span = min(logs), max(logs) - min(logs) or 1
    roles = list(dict.fromkeys(role for _, role in groups))
    cells = {
        place: {
            "text": f"{value:.2g}" if 0.01 <= value < 100 else f"{value:.0e}",
            "shade": (math.log(value) - low) / span if value > 0 else 0,
            "bits": groups[place][0]["bits"],
        }
        for place, value in values.items()
    }
    blocks = sorted({block for block, _ in groups})
    rows = [(block, [cells.get((block, role)) for role in roles]) for block in blocks]
    return {"predicted": predicted, "roles": roles, "rows": rows}


def write_pages(folder: Path, report: dict[str, Any]) -> None:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=lambda name: ".html" in (name or ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"code": _code, "size": size_text, "some": some}
    front = {"library_name": "transformers", "tags": ["quantized", "gptq2d", report["format"]]}
    if report["on_hub"]:
        front |= {"base_model": report["model"], "base_model_relation": "quantized"}
    context = {
        "report": report,
        "rows": result_rows(report),
        "settings": {
            k: v for k, v in report["settings"].items() if v not in ([], {}) and k != "version"
        },
        "heat": _heat_map(report["layers"]),
        "front_matter": yaml.safe_dump(front | report["licence"]),
    }
    for name, template in ((CARD, "card.md.jinja"), (PAGE, "report.html.jinja")):
        write_text(folder / name, templates.get_template(template).render(context))
