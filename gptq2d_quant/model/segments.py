"""Running one block of a model through the model's own forward pass.

The other blocks are replaced by stand-ins that hand a saved hidden state along. So masks, rotary
tables, the final norm and logit soft-capping are all the architecture's own, with no code for any.

Boundary i is the output of block i − 1. Boundary 0 is the tokens alone.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from gptq2d_quant.console import progress
from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.model.layers import Layer, by_block, observing
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.tensors import dtype_name

_CHECK_TOKENS = 16


class _BlockFinished(Exception):
    def __init__(self, output: Tensor) -> None:
        self.output = output


def _hidden(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    return args[0] if args else kwargs["hidden_states"]


def _first(output: Any) -> Tensor:
    return output if isinstance(output, Tensor) else output[0]


@contextmanager
def replacing_forwards(blocks: nn.ModuleList, forward: Callable[..., Any]) -> Iterator[None]:
    """Make each block call `forward(index, its own forward, *args, **kwargs)`."""
    for index, block in enumerate(blocks):
        block.forward = partial(forward, index, block.forward)
    try:
        yield
    finally:
        for block in blocks:
            del block.forward


class Segments:
    """A model cut at its block boundaries. Creating one checks the cuts on a short window.

    The model's trunk must be loaded for as long as this is used.
    """

    def __init__(self, model: StreamedModel, layers: list[Layer], window: Tensor) -> None:
        self.model, self.layers = model, layers
        self.count = len(model.blocks)
        # For each layer that ran, in running order: the first layer that read the same tensor.
        self.same_input: dict[str, str] = {}
        self._extra_outputs: list[int | None] = []
        ids = window[None, :_CHECK_TOKENS].to(model.device)
        with torch.no_grad():
            self._check(ids, self._own_forward(ids, layers))

    def run(self, index: int, ids: Tensor, hidden: Tensor | None) -> Tensor:
        """Boundary `index + 1` from boundary `index`. The block must be loaded."""
        try:
            self._forward(index, ids, hidden)
        except _BlockFinished as finished:
            return finished.output
        raise UserError(f"{self.model.source.name} never runs its block {index}")

    def logits(self, ids: Tensor, hidden: Tensor) -> Tensor:
        """Logits from the last boundary, for any slice of positions."""
        return self._forward(self.count, ids, hidden)

    def slices(self, length: int, windows: int = 1) -> list[slice]:
        """Runs of positions whose logits are small enough to hold together."""
        entries = 1 << 23 if self.model.device.type == "cpu" else 1 << 27
        most = max(1, entries // (windows * self.model.vocabulary))
        step = math.ceil(length / math.ceil(length / most))  # no short run is left over
        return [slice(start, start + step) for start in range(0, length, step)]

    def trial_input(self) -> tuple[Tensor, Tensor]:
        """A few random tokens and hidden states, the same every time, to experiment on a block."""
        generator, shape = torch.Generator().manual_seed(0), (1, _CHECK_TOKENS)
        ids = torch.randint(self.model.vocabulary, shape, generator=generator)
        hidden = torch.randn(*shape, *self.example.shape, generator=generator)
        return ids.to(self.model.device), hidden.to(self.example)

    def _forward(self, target: int, ids: Tensor, hidden: Tensor | None) -> Tensor:
        def forward(index: int, own: Any, *args: Any, **kwargs: Any) -> Any:
            passed = _hidden(args, kwargs)
            if index == target:
                if torch.is_grad_enabled() and not passed.requires_grad:
                    passed.requires_grad_()  # the first block, whose input is the embedding
                raise _BlockFinished(_first(own(*args, **kwargs)))
            if index == target - 1:
                assert hidden is not None
                passed = hidden.clone()  # some models go on to change it in place
            extra = self._extra_outputs[index]
            return passed if extra is None else (passed, *[None] * extra)

        with replacing_forwards(self.model.blocks, forward):
            return self.model.module(input_ids=ids, use_cache=False).logits

    def _own_forward(self, ids: Tensor, layers: list[Layer]) -> Tensor:
        """The uncut model's logits, with blocks loaded as they are reached."""
        model, order, blocks = self.model, [], by_block(self.model, layers)
        inputs: dict[int, tuple[Tensor, str]] = {}

        def observe(layer: Layer, x: Tensor, y: Tensor, columns: slice) -> None:
            self._check_range(f"the input of {layer.name}", x)
            self._check_range(f"the output of {layer.name}", y[..., columns])
            self.same_input[layer.name] = inputs.setdefault(id(x), (x, layer.name))[1]

        def forward(index: int, own: Any, *args: Any, **kwargs: Any) -> Any:
            with model.block(index), observing(model, blocks[index], observe):
                output = own(*args, **kwargs)
            inputs.clear()
            order.append(index)
            self._check_range(f"the output of {model.prefix}.{index}", _first(output))
            self._extra_outputs.append(None if isinstance(output, Tensor) else len(output) - 1)
            if _first(output).shape[:2] != ids.shape:
                raise self._refusal("its hidden states are not [batch, tokens, ...]")
            self.example = _first(output)[0, 0]  # one token's state
            return output

        with replacing_forwards(model.blocks, forward):
            logits = model.module(input_ids=ids, use_cache=False).logits
        if order != list(range(self.count)):
            raise self._refusal("it does not run each block once, in order")
        return logits

    def _check(self, ids: Tensor, expected: Tensor) -> None:
        hidden: Any = None
        try:
            for index in progress(range(self.count), "Checking the walk", "block"):
                with self.model.block(index):
                    hidden = self.run(index, ids, hidden)
            halves = zip(ids.chunk(2, 1), hidden.chunk(2, 1), strict=True)
            logits = torch.cat([self.logits(*half) for half in halves], 1)
        except (TypeError, KeyError, IndexError, AttributeError, AssertionError) as error:
            raise self._refusal(f"its blocks share state ({first_line(error)})") from error
        tolerance = 1e-4 if self.model.dtype.itemsize > 2 else 1e-2
        if not (logits - expected).float().norm() <= tolerance * expected.float().norm():
            raise self._refusal("its blocks share state, so the walk's logits differ from its own")

    def _check_range(self, what: str, tensor: Tensor) -> None:
        model = self.model
        # Left to us, a float16 model is held to the range it will be served in.
        limit = torch.finfo(model.dtype if model.dtype_was_chosen else model.stored_dtype).max
        if tensor.numel() and not float(tensor.abs().max()) <= limit:
            raise overflow_error(model, what)

    def _refusal(self, reason: str) -> UserError:
        kind = type(self.model.module).__name__
        return UserError(f"{kind} cannot be walked one block at a time: {reason}")


def overflow_error(model: StreamedModel, what: str) -> UserError:
    if torch.float16 == model.dtype or (
        torch.float16 == model.stored_dtype and not model.dtype_was_chosen
    ):
        return UserError(
            f"{what} overflows float16; pass --dtype bfloat16 or --dtype float32, and serve the "
            "model in one of those"
        )
    return UserError(f"{what} is not finite in {dtype_name(model.dtype)}")
