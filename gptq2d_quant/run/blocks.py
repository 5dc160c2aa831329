"""The stages that go through the model block by block: storing sketches, and rounding."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from safetensors.torch import load_file
from torch import Tensor

from gptq2d_quant.console import progress
from gptq2d_quant.errors import UserError
from gptq2d_quant.files import read_json, write_json, write_tensors
from gptq2d_quant.formats.base import Schemes
from gptq2d_quant.model.layers import Layer, by_block
from gptq2d_quant.rounding.grid import Grid
from gptq2d_quant.rounding.layer import Quantized, Scheme
from gptq2d_quant.run.allocation import allocate
from gptq2d_quant.run.job import Job
from gptq2d_quant.run.plan import Plan
from gptq2d_quant.run.rounders import Ready, ready_layers
from gptq2d_quant.run.schemes import with_bits
from gptq2d_quant.sketches.collect import share_out
from gptq2d_quant.sketches.store import SketchStore
from gptq2d_quant.sketches.sums import Sketch

Sketches = Iterator[tuple[Layer, Sketch]]
# Takes a block's number, its rounded layers, and any other tensors of it that were changed.
Sink = Callable[[int, dict[Layer, Quantized], dict[str, Tensor]], None]


class CodeStore:
    """Rounded blocks that wait in the work folder for a later stage."""

    def __init__(self, folder: Path, job: Job, schemes: Schemes) -> None:
        self.folder, self.model, self.schemes = folder, job.model, schemes
        self.layers = by_block(job.model, list(schemes))

    def path(self, block: int) -> Path:
        return self.folder / f"{block}.safetensors"

    def write(self, block: int, layers: dict[Layer, Quantized], tuned: dict[str, Tensor]) -> None:
        tensors = dict(tuned)
        for layer, quantized in layers.items():
            parts = {
                "codes": quantized.codes,
                "scales": quantized.grid.scales,
                "zeros": quantized.grid.zeros,
                # Layers that were balanced together share this, and a file's tensors may not.
                "columns": None if quantized.columns is None else quantized.columns.clone(),
            }
            tensors |= {f"{layer.name}:{k}": part for k, part in parts.items() if part is not None}
        write_tensors(self.path(block), tensors)

    def read(self, block: int) -> tuple[dict[Layer, Quantized], dict[str, Tensor]]:
        tensors, layers = load_file(self.path(block)), {}
        for layer in self.layers[block]:
            codes, scales = (tensors.pop(f"{layer.name}:{k}") for k in ("codes", "scales"))
            grid = Grid(scales, self.schemes[layer].bits, tensors.pop(f"{layer.name}:zeros", None))
            columns = tensors.pop(f"{layer.name}:columns", None)
            layers[layer] = Quantized(codes, grid, columns).to(self.model.device)
        return layers, tensors

    def apply(self, block: int) -> None:
        """Put the stored block's values into the loaded one."""
        layers, tuned = self.read(block)
        for layer, quantized in layers.items():
            layer.weight(self.model).copy_(quantized.values())
        for name, value in tuned.items():
            self.model.module.get_parameter(name).data.copy_(value)


def _sketched_blocks(
    job: Job,
    layers: list[Layer],
    todo: list[int],
    store: SketchStore | None,
    stage: str,
    shared: bool = True,
) -> Iterator[tuple[int, Sketches]]:
    """Each block in turn, loaded, with the sketches of the layers that this rank owns.

    Unless the layers are `shared`, the first rank owns them all.
    """
    model, ranks, blocks = job.model, job.ranks, by_block(job.model, layers)
    collector = job.collector() if todo and not store and job.settings.sketch != "none" else None
    if collector:
        todo = collector.order(todo)
        with job.timed("walking forward"):
            collector.prepare(todo[0])
    for block in progress(todo, stage, "block"):
        owners = share_out(blocks[block], job.segments.same_input, ranks.count if shared else 1)
        mine = [layer for layer, rank in owners.items() if rank == ranks.rank]
        with job.timed("sketching" if collector else "reading"):
            if collector:
                collector.prepare(block)
            with model.block(block):
                if collector:
                    yield block, collector.sketches(block, owners)
                else:
                    yield (
                        block,
                        ((k, store.read(k, model.device) if store else Sketch()) for k in mine),
                    )
        ranks.from_leader(lambda: None)  # no rank frees this block's states before it is written
    if collector:
        shutil.rmtree(collector.walk.states.folder, ignore_errors=True)


def store_sketches(job: Job, layers: list[Layer], store: SketchStore) -> None:
    def missing() -> list[int]:
        return sorted({layer.block for layer in layers if not store.has(layer)})

    todo = job.ranks.from_leader(missing)
    for _, sketches in _sketched_blocks(job, layers, todo, None, "Sketching", shared=False):
        store.write_all(sketches)


def _round_layer(job: Job, ready: Ready, scheme: Scheme) -> tuple[Quantized, dict[str, Any]]:
    rounder, weight = ready.rounder, ready.layer.weight(job.model)
    quantized = rounder.round(weight, scheme)
    error = rounder.error(weight, quantized)
    return quantized.to("cpu"), ready.record | {
        "balanced": quantized.columns is not None,
        "error": error,
        "plain_error": rounder.error(weight, rounder.round_plainly(weight, scheme)),
        "predicted_kl": ready.predicted_kl(error),
    }


def round_blocks(
    job: Job,
    plan: Plan,
    schemes: Schemes,
    store: SketchStore | None,
    path: Callable[[int], Path],
    sink: Sink,
) -> None:
    """Round every block whose file, at `path(block)`, does not exist yet."""
    blocks = range(len(job.model.blocks))
    todo = job.ranks.from_leader(lambda: [block for block in blocks if not path(block).exists()])
    stage = "Rounding" if store or job.settings.sketch == "none" else "Sketching and rounding"
    for block, sketches in _sketched_blocks(job, list(schemes), todo, store, stage):
        results = {}
        for ready in ready_layers(job, plan, schemes, sketches):
            with job.timed("rounding"):
                results[ready.layer] = _round_layer(job, ready, schemes[ready.layer])
            del ready
        results = {k: result for part in job.ranks.gather(results) for k, result in part.items()}
        if job.ranks.leads:
            with job.timed("saving"):
                records = {layer.name: record for layer, (_, record) in results.items()}
                write_json(job.folder.path / "layers" / f"{block}.json", records)
                sink(block, {layer: quantized for layer, (quantized, _) in results.items()}, {})


def layer_records(job: Job) -> dict[str, dict[str, Any]]:
    """What `round_blocks` noted about each layer. The first release did not balance."""
    files = (job.folder.path / "layers").glob("*.json")
    records = (item for path in files for item in read_json(path).items())
    return {name: {"balanced": False} | record for name, record in records}


def choose_widths(job: Job, plan: Plan, store: SketchStore, target: float) -> Schemes:
    """Round each layer at every allowed width, and spend the bits where they lower KL most."""
    layers, folder = [layer for group in plan.free for layer in group], job.folder.path / "widths"
    blocks = sorted({layer.block for layer in layers})
    todo = [block for block in blocks if not (folder / f"{block}.json").exists()]
    for block, sketches in _sketched_blocks(job, layers, todo, store, "Trying widths"):
        found = {}
        with job.timed("choosing widths"):
            for ready in ready_layers(job, plan, plan.schemes, sketches):
                if ready.trace is None:
                    raise UserError("target_bits needs sketches that this tool made from gradients")
                rounder, weight = ready.rounder, ready.layer.weight(job.model)
                options = (replace(plan.schemes[ready.layer], bits=bits) for bits in plan.widths)
                found[ready.layer.name] = [
                    ready.predicted_kl(rounder.error(weight, rounder.round(weight, scheme)))
                    for scheme in options
                ]
            write_json(folder / f"{block}.json", found)
    costs = {
        name: kl for block in blocks for name, kl in read_json(folder / f"{block}.json").items()
    }
    pinned = sum(k.entries * s.bits for k, s in plan.schemes.items() if k.name not in costs)
    widths = allocate(
        [sum(layer.entries for layer in group) for group in plan.free],
        [
            {w: sum(costs[layer.name][k] for layer in group) for k, w in enumerate(plan.widths)}
            for group in plan.free
        ],
        target * sum(layer.entries for layer in plan.schemes) - pinned,
    )
    chosen = {
        layer: width for group, width in zip(plan.free, widths, strict=True) for layer in group
    }
    return with_bits(plan.schemes, chosen)
