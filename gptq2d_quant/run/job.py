"""What the stages of a run share: the model, its calibration windows and the work folder."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
import xxhash
from torch import Tensor

from gptq2d_quant.calibration.self_written import CALIBRATION, write_windows
from gptq2d_quant.calibration.windows import Tokens
from gptq2d_quant.files import read_json, write_json
from gptq2d_quant.model.segments import Segments
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.model.walk import LEAST_SLOTS, Walk
from gptq2d_quant.ranks import Ranks
from gptq2d_quant.run.folder import WorkFolder
from gptq2d_quant.run.resources import Resources
from gptq2d_quant.settings.resolve import outcome
from gptq2d_quant.settings.schema import Calibrated
from gptq2d_quant.sketches.collect import Collector
from gptq2d_quant.sketches.recipes import RECIPES
from gptq2d_quant.tensors import dtype_name

# These say where inputs are. What they hold is hashed instead, so that inputs may move.
_PLACES = {
    "model", "revision", "calibration", "hessians", "dataset_config", "split", "column",
    "encoding", "source_weights",
}  # fmt: skip


def settings_identity(settings: Calibrated, length: int) -> dict[str, Any]:
    """The part of a run's identity that is known without reading weights or data."""
    values = outcome(settings, exclude_none=False)
    identity = {key: value for key, value in values.items() if key not in _PLACES}
    if "overrides" in identity:
        identity["overrides"] = [list(item) for item in identity["overrides"].items()]  # in order
    # Of the identity itself, which stored folders hold. A settings file's may differ.
    return {"version": 1} | identity | {"seq_len": length}


def contents_identity(model: StreamedModel, windows: list[Tensor]) -> dict[str, Any]:
    data = xxhash.xxh3_128()
    for window in windows:
        data.update(f"{len(window)}:".encode() + window.numpy().tobytes())
    config = (model.source.folder / "config.json").read_bytes()
    return {
        "data": data.hexdigest() if windows else None,
        "config": xxhash.xxh3_128_hexdigest(config),
        "weights": model.source.fingerprint(),
    }


def check_window(model: StreamedModel, windows: list[Tensor], length: int) -> Tensor:
    """Tokens to check the walk on: real ones if there are any yet."""
    seeded = torch.Generator().manual_seed(0)
    return (
        windows[0] if windows else torch.randint(model.vocabulary, (length,), generator=seeded)
    ).long()


@dataclass
class Job:
    """The model's trunk is loaded while a job is used."""

    model: StreamedModel
    settings: Calibrated
    resources: Resources
    tokens: Tokens
    length: int
    segments: Segments
    folder: WorkFolder
    states: Path
    ranks: Ranks
    given: list[Tensor]  # windows from the user's sources

    @cached_property
    def windows(self) -> list[Tensor]:
        """The calibration windows, written by the model if none were given."""
        if self.given:
            return self.given[: self.settings.samples]
        return self.ranks.from_leader(
            lambda: self.written(self.settings.samples, self.length, CALIBRATION)
        )

    def written(self, count: int, length: int, stream: int) -> list[Tensor]:
        seed, budget = (self.settings.seed, stream), self.resources.budget
        with self.timed("writing text"):
            return write_windows(
                self.model, self.tokens, count, length, seed, budget, self.folder.path
            )

    def walk(self, name: str, windows: dict[int, Tensor], slots: int = LEAST_SLOTS) -> Walk:
        # States of another dtype are another run's, even if both chose theirs by `auto`.
        folder = self.states / f"{name}-{dtype_name(self.model.dtype)}"
        batch, settings = self.resources.batch_size, self.settings
        return Walk(self.segments, windows, folder, batch, slots, settings.seed, settings.labels)

    def collector(self) -> Collector:
        """Ranks take whole batches in turn, so each window meets the same arithmetic."""
        settings, ranks, batch = self.settings, self.ranks, self.resources.batch_size
        windows = self.windows
        mine = {n: w for n, w in enumerate(windows) if n // batch % ranks.count == ranks.rank}
        share = "all" if ranks.count == 1 else f"rank-{ranks.rank}-of-{ranks.count}-by-{batch}"
        return Collector(
            walk=self.walk(share, mine, self.resources.slots),
            recipe=RECIPES[settings.sketch],
            power_iters=settings.power_iters,
            dtype=torch.float64 if settings.fp64_accum else torch.float32,
            room=ranks.from_leader(lambda: self.resources.room),
            ranks=ranks,
            windows=len(windows),
            tokens=sum(map(len, windows)),
        )

    def seconds(self) -> dict[str, float]:
        """Time spent in each stage, over all attempts at this run."""
        path = self.folder.path / "seconds.json"
        return read_json(path) if self.ranks.leads and path.exists() else {}

    def add_seconds(self, stage: str, seconds: float) -> None:
        if self.ranks.leads:
            totals = self.seconds()
            totals[stage] = totals.get(stage, 0) + seconds
            write_json(self.folder.path / "seconds.json", totals)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Count the time toward `stage`, less what is counted toward others meanwhile."""
        start = time.perf_counter() - sum(self.seconds().values())
        yield
        self.add_seconds(stage, time.perf_counter() - sum(self.seconds().values()) - start)
