"""The start of a run: every check that can be made before long work, cheapest first."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from gptq2d_quant.calibration.sources import check_exists
from gptq2d_quant.calibration.windows import Tokens, read_windows
from gptq2d_quant.errors import UserError
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.segments import Segments
from gptq2d_quant.model.sources import open_source
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.ranks import Ranks, choose_device, joined
from gptq2d_quant.rounding.products import float32_products
from gptq2d_quant.run.folder import WorkFolder, refuse_unsuitable
from gptq2d_quant.run.job import Job, check_window
from gptq2d_quant.run.resources import Resources, window_length
from gptq2d_quant.settings.resolve import sources_of
from gptq2d_quant.settings.schema import Calibrated, Common, Source

_FEW_DISTINCT = 16


@dataclass(frozen=True)
class Opened:
    """A model whose config and headers have been read, and the processes that work on it."""

    model: StreamedModel
    tokens: Tokens
    length: int
    ranks: Ranks
    sources: list[Source]
    started: float

    def read(self, count: int) -> list[Tensor]:
        return read_windows(self.sources, self.tokens, self.length, count)

    @contextmanager
    def job(
        self,
        settings: Calibrated,
        layers: list[Layer],
        resources: Resources,
        folder: WorkFolder,
        given: list[Tensor],
        begin: Callable[[], None],
    ) -> Iterator[Job]:
        """Check the walk, and only then `begin`, so that a refused model leaves nothing behind."""
        model = self.model
        with model.trunk():
            segments = Segments(model, layers, check_window(model, given, self.length))
            self.ranks.from_leader(begin)
            job = Job(
                model,
                settings,
                resources,
                self.tokens,
                self.length,
                segments,
                folder,
                self.ranks.from_leader(folder.states),
                self.ranks,
                given,
            )
            job.add_seconds("checks", time.perf_counter() - self.started)
            yield job


@contextmanager
def opening(settings: Common, name: str, sources: list[Source], dtype: str) -> Iterator[Opened]:
    started = time.perf_counter()
    sources = sources_of(settings, sources)
    for source in sources:
        check_exists(source)
    device = choose_device(settings.device)
    with joined(device) as ranks, float32_products(device):
        checkpoint = open_source(name, settings.revision)
        if isinstance(settings, Calibrated):
            refuse_unsuitable(Path(settings.output), checkpoint.folder)
            if settings.work_dir and os.path.isfile(settings.work_dir):
                raise UserError(f"work_dir {settings.work_dir} is a file, not a folder")
        model = StreamedModel(checkpoint, device, dtype, settings.trust_remote_code)
        tokens = Tokens(checkpoint.folder, model.vocabulary, settings.trust_remote_code)
        yield Opened(model, tokens, window_length(model, settings), ranks, sources, started)


def data_warnings(windows: list[Tensor], samples: int, length: int) -> list[str]:
    warnings = []
    if windows and (tokens := sum(map(len, windows))) < samples * length:
        warnings.append(
            f"The data holds {tokens:,} tokens in {len(windows)} windows, fewer than the "
            f"{samples * length:,} asked for; all of it is used."
        )
    if windows and (distinct := len({t for w in windows[:8] for t in w.tolist()})) < _FEW_DISTINCT:
        warnings.append(f"The data is too scarce: it has only {distinct} different tokens.")
    return warnings


def public_name(name: str) -> str:
    """A Hub name as it is, and of a path only its last part: people upload what we write."""
    return Path(name).resolve().name if os.path.exists(name) else name


def describe_resources(resources: Resources, disk: int) -> dict[str, Any]:
    return {
        "batch_size": resources.batch_size,
        "device_bytes": resources.device_peaks,
        "memory_budget": resources.budget,
        "ram_bytes": resources.ram_peak,
        "disk_bytes": disk,
    }
