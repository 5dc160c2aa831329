"""A run's folds, found once and kept in its work folder.

Trials can end otherwise on another device or in another dtype, and every rank and every attempt at
the run must fold the multipliers that the others chose.
"""

from typing import Any

import torch

from gptq2d_quant.files import read_json, write_json
from gptq2d_quant.model.folds import Fold, find_folds
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.run.job import Job
from gptq2d_quant.run.plan import Plan


def _record(folds: list[Fold]) -> dict[str, Any]:
    maps: dict[tuple[int, ...], int] = {}  # thousands of folds share a few of these
    entries = [
        {
            "readers": [layer.name for layer in fold.readers],
            "maker": fold.maker.name if isinstance(fold.maker, Layer) else fold.maker,
            "rows": maps.setdefault(tuple(fold.rows.tolist()), len(maps)),
            "offset": fold.offset,
        }
        for fold in folds
    ]
    return {"folds": entries, "rows": list(maps)}


def folds_of_run(job: Job, plan: Plan) -> tuple[Fold, ...]:
    def saved() -> dict[str, Any]:
        path = job.folder.path / "folds.json"
        if not path.exists():
            write_json(path, _record(find_folds(job.segments, list(plan.schemes), plan.layers)))
        return read_json(path)

    record, layers = job.ranks.from_leader(saved), {layer.name: layer for layer in plan.schemes}
    maps = [torch.tensor(rows) for rows in record["rows"]]
    return tuple(
        Fold(
            tuple(layers[name] for name in entry["readers"]),
            layers.get(entry["maker"], entry["maker"]),
            maps[entry["rows"]],
            entry["offset"],
        )
        for entry in record["folds"]
    )
