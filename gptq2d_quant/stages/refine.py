"""Running the refinements in order, and checking each on calibration windows that it never saw."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.console import log
from gptq2d_quant.errors import UserError
from gptq2d_quant.files import read_json, write_json
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.model.walk import Walk
from gptq2d_quant.plan.disk import check_disk
from gptq2d_quant.plan.output import OutputPlan
from gptq2d_quant.plan.spec import Spec
from gptq2d_quant.plan.tuning import held_out_count
from gptq2d_quant.run.codes import CodeStore
from gptq2d_quant.run.work import Work
from gptq2d_quant.sketches.store import SketchStore
from gptq2d_quant.stages.block import Target
from gptq2d_quant.stages.drift import correct_drift
from gptq2d_quant.stages.tuning import SAVED, LeftOut, Tuner
from gptq2d_quant.stages.tuning.values import stacks_of
from gptq2d_quant.stages.walks import Walks
from gptq2d_quant.stages.windows import Windows

History = list[dict[str, Any]]  # each stage's held-out KL, and whether it was kept


@dataclass(frozen=True)
class Refiner:
    """For all of a run's outputs. Every rank calls it alike; they share only the tuning."""

    walks: Walks
    windows: Windows
    sketches: SketchStore | None
    spec: Spec
    work: Work

    def refine(
        self, layout: OutputPlan, target: Target, codes: CodeStore
    ) -> tuple[CodeStore, History]:
        """The best codes."""
        own = replace(self.walks, folder=self.walks.folder / (layout.name or ""))
        stages: dict[str, Callable[[CodeStore, CodeStore], None]] = {}
        if layout.settings.drift:
            stages["drift"] = partial(self._correct, own, target, layout.settings.drift)
        if layout.settings.tune_steps:
            stages["tuning"] = partial(self._tune, layout, target, layout.settings.tune_steps)
        best = self._outcome(own, codes)["kl"]
        history: History = [{"stage": "rounding", "kl": best, "kept": True}]
        for name, stage in stages.items():
            result, known = codes.following(name), None
            try:
                with self.work.timed(name):
                    if self.work.ranks.from_leader(partial(_is_due, result)):
                        stage(codes, result)
            except LeftOut as reason:
                known = {"kl": best, "left_out": str(reason)}
            outcome = self._outcome(own, result, known)
            history.append({"stage": name, **outcome, "kept": outcome["kl"] < best})
            if "left_out" not in outcome:
                log.info("Held-out KL %.5f before %s and %.5f after it.", best, name, outcome["kl"])
            if outcome["kl"] < best:
                codes, best = result, outcome["kl"]
        return codes, history

    @cached_property
    def _split(self) -> tuple[dict[int, Tensor], dict[int, Tensor]]:
        """By number: the windows that are used, and those that are held out."""
        numbered = list(enumerate(self.windows.shared()))
        split = len(numbered) - held_out_count(len(numbered))
        return dict(numbered[:split]), dict(numbered[split:])

    def _correct(
        self, walks: Walks, target: Target, strength: float, before: CodeStore, after: CodeStore
    ) -> None:
        used = self._split[0]

        def fits() -> bool:
            assert self.sketches
            done = True
            try:
                correct_drift(walks, used, self.sketches, target, strength, before, after)
            except (torch.OutOfMemoryError, UserError) as error:  # a walk refuses in the end
                if not isinstance(error.__cause__ or error, torch.OutOfMemoryError):
                    raise
                done = False
            for name in ("original", "drifted"):
                shutil.rmtree(walks.start(name, used).states.folder, ignore_errors=True)
            return done

        if not self.work.ranks.from_leader(fits):
            raise LeftOut("it ran out of device memory")

    def _tune(
        self, layout: OutputPlan, target: Target, steps: int, before: CodeStore, after: CodeStore
    ) -> None:
        memory, model = self.spec.resources.tuning, self.walks.segments.model
        assert memory
        checkpoints = sum(other.size(model) for other in self.spec.layouts)
        needs = [
            (after.work, checkpoints + layout.codes_size + memory.saved),
            (self.work.states, memory.scratch),
        ]
        held = [after.folder.path, after.work / SAVED, self.work.states]
        try:
            self.work.ranks.from_leader(partial(check_disk, needs, held))
        except UserError as error:
            raise LeftOut("the disk had no room for it") from error
        tuner = Tuner(self.walks, list(self._split[0].values()), memory, self.work.ranks)
        tuner.tune(steps, target.fixed, before, after)

    def _outcome(
        self, walks: Walks, codes: CodeStore, known: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        """A stage's held-out KL. It is kept, so that a later attempt makes the same choice."""
        path, held_out = _outcome_file(codes), self._split[1]

        def saved() -> dict[str, Any]:
            if not path.exists():
                walk = walks.start(f"check-{codes.stage}", held_out, among=2)
                write_json(path, known or {"kl": _mean_kl(self._original, walk, codes)})
                shutil.rmtree(walk.states.folder, ignore_errors=True)
            return read_json(path)

        with self.work.timed("checking stages"):
            return self.work.ranks.from_leader(saved)

    @cached_property
    def _original(self) -> Walk:
        walks = replace(self.walks, memory=(self.walks.memory[0], 0))  # it outlasts the tuning
        return walks.start("check-original", self._split[1], among=2)


def _outcome_file(codes: CodeStore) -> Path:
    return codes.work / codes.stage / "held-out.json"


def _is_due(result: CodeStore) -> bool:
    path = _outcome_file(result)
    return not (path.exists() and "left_out" in read_json(path)) and bool(result.missing())


def _trunk(model: StreamedModel, codes: CodeStore) -> dict[str, Tensor]:
    """The tensors outside the blocks that differ from the model's own."""
    rounded = codes.rounded(None)
    tensors = {name: value.to(model.tensor(name)) for name, value in rounded.tensors.items()}
    for stack in stacks_of(rounded.layers):
        name = stack.layers[0].parameter
        tensors[name] = torch.empty_like(model.tensor(name))
        stack.to(model.device).fill(tensors)
    return tensors


@torch.no_grad()
def _mean_kl(original: Walk, walk: Walk, codes: CodeStore) -> float:
    """Over the whole vocabulary, with the embedding and the head as they are stored."""
    segments, model = original.segments, original.model
    original.reach(segments.count)
    trunk, total, tokens = _trunk(model, codes), [], 0
    with model.replaced(trunk), model.edited(lambda block: codes.rounded(block).apply(model)):
        walk.reach(segments.count)
    for batch in original.batches():
        ours, theirs = (one.hidden(segments.count, batch) for one in (walk, original))
        tokens += batch.ids.numel()
        for part in segments.slices(*reversed(batch.ids.shape)):
            ids = batch.ids[:, part]
            p = segments.logits(ids, theirs[:, part]).log_softmax(-1, dtype=torch.float32)
            with model.replaced(trunk):
                q = segments.logits(ids, ours[:, part]).log_softmax(-1, dtype=torch.float32)
            total.append(torch.sub(p, q, out=q).mul_(p.exp_()).masked_fill_(p == 0, 0).sum())
    return float(torch.stack(total).double().sum()) / tokens
