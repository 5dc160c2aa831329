"""The layer walk: hidden states forward and gradients backward, one block on the device.

States are made on demand from the nearest saved boundary. That one rule gives the first pass, the
recomputation under a short disk budget, and resuming.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from gptq2d_quant.console import log, progress
from gptq2d_quant.errors import UserError
from gptq2d_quant.model.labels import label_gradient, label_uniforms
from gptq2d_quant.model.segments import Segments, overflow_error
from gptq2d_quant.model.states import States
from gptq2d_quant.tensors import all_finite

Result = TypeVar("Result")
HIDDEN, GRADIENT = "hidden", "gradient"
LEAST_SLOTS = 4  # two gradients, and a block's input and output


@dataclass(frozen=True)
class Batch:
    """Windows of one length, so there is never any padding."""

    ids: Tensor  # [windows, tokens]
    numbers: list[int]  # each window's place in the whole calibration set
    first_token: int  # its place in the state files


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
    ) -> None:
        """`windows` are by number. At most `slots` state files exist at a time."""
        self.segments, self.model, self.windows = segments, segments.model, windows
        self.states = States(folder, segments.example)
        self.batch_size, self.slots, self.seed, self.labels = batch_size, slots, seed, labels

    def batches(self) -> Iterator[Batch]:
        pending, position = deque(self.windows), 0
        while pending:
            numbers = [pending.popleft()]
            length = len(self.windows[numbers[0]])
            while (
                pending
                and len(numbers) < self.batch_size
                and len(self.windows[pending[0]]) == length
            ):
                numbers.append(pending.popleft())
            ids = torch.stack([self.windows[number] for number in numbers])
            yield Batch(ids.to(self.model.device, torch.int64), numbers, position)
            position += ids.numel()

    def retrying(self, step: Callable[[], Result]) -> Result:
        """Run `step`, and again with half the batch whenever the device runs out of memory."""
        while True:
            try:
                return step()
            except torch.OutOfMemoryError as error:
                if self.batch_size == 1:
                    raise UserError(
                        "out of device memory with one window at a time; lower --seq-len or "
                        "--memory-budget"
                    ) from error
            self.batch_size //= 2
            log.warning("Out of device memory; going on with batches of %d.", self.batch_size)
            torch.cuda.empty_cache()

    def hidden(self, boundary: int, batch: Batch) -> Tensor:
        return self.states.read(HIDDEN, boundary, batch.first_token, batch.ids.shape)

    def block_input(self, block: int, batch: Batch) -> Tensor | None:
        return self.hidden(block, batch) if block else None

    def reach(self, boundary: int, keep_passed: bool = False) -> None:
        """Make the hidden states at `boundary` exist."""
        saved = self.states.saved(HIDDEN)
        start = max(b for b in {0, *saved} if b <= boundary)
        passed = list(range(start + 1, boundary))
        spare = max(0, self.slots - LEAST_SLOTS - len(saved)) if keep_passed else 0
        # If not all fit, half the room is left for recomputing between those that are kept.
        count = len(passed) if spare >= len(passed) else (spare + 1) // 2
        kept = {passed[k * len(passed) // (count + 1)] for k in range(1, count + 1)}
        blocks = range(start, boundary)
        for block in (
            progress(blocks, "Walking forward", "block") if not start and passed else blocks
        ):
            with self.model.block(block):
                self.retrying(partial(self.forward, block))
            if block not in kept and (block > start or not keep_passed):
                self.states.drop(HIDDEN, [block])

    def prepare_backward(self, block: int) -> None:
        """Make the block's input and the gradient at its output exist, and free later states."""
        last = self.segments.count
        roomy = self.slots >= last + LEAST_SLOTS  # then the last states stay, for the head's sketch
        start = min((b for b in self.states.saved(GRADIENT) if b > block), default=None)
        if start is None:
            self.reach(last, keep_passed=True)
            self.retrying(lambda: self.states.write(GRADIENT, last, self._head_gradients()))
            start = last
        for later in range(start - 1, block - 1, -1):
            self.states.drop(HIDDEN, range(later + 1, last + (not roomy)))
            self.states.drop(GRADIENT, range(later + 2, last + 1))
            self.reach(later, keep_passed=True)
            if later > block:
                with self.model.block(later):
                    self.retrying(partial(self.backward, later))

    def forward(self, block: int, before: Callable[[Batch], None] = lambda _: None) -> None:
        """Run a loaded block on every batch, and save its output."""

        @torch.no_grad()
        def outputs() -> Iterator[Tensor]:
            for batch in self.batches():
                before(batch)
                output = self.segments.run(block, batch.ids, self.block_input(block, batch))
                if not all_finite(output):
                    raise overflow_error(self.model, f"the output of {self.model.prefix}.{block}")
                yield output

        self.states.write(HIDDEN, block + 1, outputs())

    def forget_before(self, boundary: int) -> None:
        self.states.drop(HIDDEN, [b for b in self.states.saved(HIDDEN) if b < boundary])

    def backward(self, block: int, before: Callable[[Batch], None] = lambda _: None) -> None:
        """Push the gradient through a loaded block, and save it at the block's input."""

        def gradients() -> Iterator[Tensor]:
            for batch in self.batches():
                before(batch)
                hidden = self.block_input(block, batch)
                above = self.states.read(GRADIENT, block + 1, batch.first_token, batch.ids.shape)
                with torch.enable_grad():
                    if hidden is not None:
                        hidden.requires_grad_()
                    self.segments.run(block, batch.ids, hidden).backward(above)
                if hidden is not None and hidden.grad is not None:
                    yield hidden.grad

        self.states.write(GRADIENT, block, gradients())

    def _head_gradients(self) -> Iterator[Tensor]:
        for batch in progress(list(self.batches()), "Sampling labels", "batch"):
            states = self.hidden(self.segments.count, batch)
            for ids, number, hidden in zip(batch.ids, batch.numbers, states, strict=True):
                uniforms = label_uniforms(self.seed, number, len(ids), self.labels)
                for part in self.segments.slices(len(ids)):
                    yield label_gradient(self.segments, ids[part], hidden[part], uniforms[part])
