"""The layer walk: hidden states forward and gradients backward, one block on the device.

States are made on demand from the nearest saved boundary. That one rule gives the first pass, the
recomputation under short budgets, and resuming.

A block is run again on the way back, which keeps memory flat: SmolLM2-135M's activations for
128×512 tokens would take about 50 GB.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby, repeat
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from gptq2d_quant.console import log, progress
from gptq2d_quant.errors import UserError
from gptq2d_quant.model.labels import label_gradient, label_uniforms
from gptq2d_quant.model.segments import Segments, overflow_error
from gptq2d_quant.model.states import GRADIENT, HIDDEN, States
from gptq2d_quant.tensors import all_finite

Result = TypeVar("Result")
LEAST_SLOTS = 4  # two gradients, and a block's input and output


@dataclass(frozen=True)
class Batch:
    """Windows of one length, so there is never any padding."""

    ids: Tensor  # [windows, tokens]
    numbers: list[int]  # each window's place in the whole calibration set
    places: range  # and in this walk's states


def _worth_keeping(start: int, boundary: int, room: int) -> set[int]:
    """Which states to keep on the way from `start` to `boundary`, if `room` more may exist.

    If not all fit, half the room is left for recomputing between those that are kept.
    """
    passed, spare = range(start + 1, boundary), max(0, room - LEAST_SLOTS)
    count = len(passed) if spare >= len(passed) else (spare + 1) // 2
    return {passed[k * len(passed) // (count + 1)] for k in range(1, count + 1)}


def forward_passes(blocks: int, capacity: int) -> float:
    """How often a backward walk runs a block forward, on average, with room for so many states."""
    saved, runs = set[int](), 0
    for boundary in range(blocks, 0, -1):
        saved = {b for b in saved if b <= boundary}
        start = max(saved, default=0)
        saved |= _worth_keeping(start, boundary, capacity - len(saved))
        runs += boundary - start
    return round(runs / blocks, 1)


class Walk:
    def __init__(
        self,
        segments: Segments,
        windows: dict[int, Tensor],
        folder: Path,
        batch_size: int,
        slots: int = LEAST_SLOTS,
        seed: int = 0,
        labels: int = 1,
        memory: int = 0,
        device_memory: int = 0,
    ) -> None:
        """`windows` are by number.

        States take up to `device_memory` bytes on the device, then `memory` bytes of RAM, and then
        up to `slots` files. Where they are changes no result.
        """
        self.segments, self.model, self.windows = segments, segments.model, windows
        lengths = list(map(len, windows.values()))
        self.states = States(folder, segments.example, lengths, slots, memory, device_memory)
        self.batch_size = 1 if segments.routes_blindly else batch_size
        self.seed, self.labels = seed, labels
        self._batches: dict[int, list[Batch]] = {}

    def batches(self) -> Iterator[Batch]:
        if self.batch_size not in self._batches:  # their tokens go to the device once
            self._batches = {self.batch_size: list(self._cut())}
        return iter(self._batches[self.batch_size])

    def _cut(self) -> Iterator[Batch]:
        start = 0
        for _, group in groupby(self.windows, lambda number: len(self.windows[number])):
            alike = list(group)
            for first in range(0, len(alike), self.batch_size):
                numbers = alike[first : first + self.batch_size]
                ids = torch.stack([self.windows[number] for number in numbers])
                places = range(start, start := start + len(numbers))
                yield Batch(ids.to(self.model.device, torch.int64), numbers, places)

    def retrying(self, step: Callable[[], Result]) -> Result:
        """Run `step`. If the device runs out of memory, states leave it, then batches halve."""
        while True:
            try:
                return step()
            except torch.OutOfMemoryError as error:
                if self.batch_size == 1 and not self.states.uses_device:
                    raise UserError(
                        "out of device memory with one window at a time; lower --seq-len or "
                        "--memory-budget"
                    ) from error
            if self.states.uses_device:
                log.warning("Out of device memory; going on with hidden states off the device.")
                self.states.leave_device()
            else:
                self.batch_size //= 2
                log.warning("Out of device memory; going on with batches of %d.", self.batch_size)
            torch.cuda.empty_cache()

    def hidden(self, boundary: int, batch: Batch) -> Tensor:
        return self.states.read(HIDDEN, boundary, batch.places)

    def block_input(self, block: int, batch: Batch) -> Tensor | None:
        return self.hidden(block, batch) if block else None

    def reach(self, boundary: int, keep_passed: bool = False) -> None:
        """Make the hidden states at `boundary` exist."""
        saved = self.states.saved(HIDDEN)
        start = max(b for b in {0, *saved} if b <= boundary)
        kept = _worth_keeping(start, boundary, self.states.capacity - len(saved))
        blocks, shown = range(start, boundary), not start and boundary > 1
        for block in progress(blocks, "Walking forward", "block") if shown else blocks:
            with self.model.block(block):
                self.retrying(partial(self.forward, block))
            if not keep_passed:
                self.forget_before(block + 1)
            elif block not in kept and block > start:
                self.states.drop(HIDDEN, [block])

    def prepare_backward(self, block: int) -> None:
        """Make the block's input and the gradient at its output exist, and free later states."""
        last, states = self.segments.count, self.states
        roomy = states.capacity >= last + LEAST_SLOTS  # then the last states stay, for the head
        start = min((b for b in states.saved(GRADIENT) if b > block), default=None)
        if start is None:
            self.reach(last, keep_passed=True)
            self.retrying(lambda: states.write(GRADIENT, last, self._head_gradients()))
            start = last
        for later in range(start - 1, block - 1, -1):
            states.drop(HIDDEN, range(later + 1, last + (not roomy)))
            nearest = min((b for b in states.filed(GRADIENT) if b > later), default=None)
            states.drop(GRADIENT, range(later + 2, last + 1), but_file=nearest)
            self.reach(later, keep_passed=True)
            if later > block:
                with self.model.block(later):
                    self.retrying(partial(self.backward, later))

    def forward(self, block: int, before: Callable[[Batch], None] = lambda _: None) -> None:
        """Run a loaded block on every batch, and save its output."""

        @torch.no_grad()
        def outputs() -> Iterator[tuple[range, Tensor]]:
            extremes: list[Tensor] = []  # looked at once, so that the device never waits
            for batch, hidden in self.with_states(block):
                before(batch)
                output = self.segments.run(block, batch.ids, hidden)
                extremes += output.aminmax()
                yield batch.places, output
            if extremes and not all_finite(torch.stack(extremes)):
                raise overflow_error(self.model, f"the output of {self.model.prefix}.{block}")

        self.states.write(HIDDEN, block + 1, outputs())

    def forget_before(self, boundary: int) -> None:
        """Drop earlier states, but for the file that a killed run would go on from."""
        behind = [b for b in self.states.filed(HIDDEN) if b <= boundary <= self.segments.count]
        self.states.drop(HIDDEN, range(boundary), but_file=max(behind, default=None))

    def backward(self, block: int, before: Callable[[Batch], None] = lambda _: None) -> None:
        """Push the gradient through a loaded block, and save it at the block's input."""

        def gradients() -> Iterator[tuple[range, Tensor]]:
            aboves = self._stream(GRADIENT, block + 1)
            for (batch, hidden), above in zip(self.with_states(block), aboves, strict=True):
                before(batch)
                with torch.enable_grad():
                    if hidden is not None:
                        hidden.requires_grad_()
                    self.segments.run(block, batch.ids, hidden).backward(above)
                if hidden is not None:
                    yield batch.places, hidden.grad

        if block:
            self.states.write(GRADIENT, block, gradients())
        else:  # tokens have no gradient to save
            list(gradients())

    def with_states(self, boundary: int) -> Iterator[tuple[Batch, Any]]:
        """Every batch with its hidden states, which are None at the first boundary."""
        states = self._stream(HIDDEN, boundary) if boundary else repeat(None)
        return zip(self.batches(), states, strict=False)

    def _stream(self, kind: str, boundary: int) -> Iterator[Tensor]:
        return self.states.stream(kind, boundary, [batch.places for batch in self.batches()])

    def _head_gradients(self) -> Iterator[tuple[range, Tensor]]:
        segments, batches = self.segments, list(self.batches())
        states = self._stream(HIDDEN, segments.count)
        for batch, hidden in zip(
            progress(batches, "Sampling labels", "batch"), states, strict=True
        ):
            ids, (windows, length) = batch.ids, batch.ids.shape
            draws = [label_uniforms(self.seed, n, length, self.labels) for n in batch.numbers]
            uniforms = torch.stack(draws).to(ids.device)
            parts = [
                label_gradient(segments, ids[:, part], hidden[:, part], uniforms[:, part])
                for part in segments.slices(length, windows)
            ]
            yield batch.places, torch.cat(parts, 1)
