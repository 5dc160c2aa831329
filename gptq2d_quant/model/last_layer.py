"""Leaving out a block's last product when the block is run again only for its gradients.

If that layer's output is just added to the residual stream, no gradient depends on its value.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.segments import Segments


class _GradientOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.weight = weight
        return x.new_zeros(*x.shape[:-1], len(weight))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient @ ctx.weight, None


@contextmanager
def _left_out(layer: nn.Linear) -> Iterator[None]:
    layer.forward = lambda input: _GradientOnly.apply(input, layer.weight)  # type: ignore[method-assign]
    try:
        yield
    finally:
        del layer.forward


def sparing_last_layer(segments: Segments, layers: list[Layer]) -> AbstractContextManager[None]:
    """Inside, the loaded block of `layers` may give a wrong output, but exact gradients.

    That is tried here, on a few random states.
    """
    named = {layer.name: layer for layer in layers}
    last = next((named[name] for name in reversed(segments.same_input) if name in named), None)
    if last is None or last.is_expert or not last.block:  # a trial could not show it
        return nullcontext()
    module, block = segments.model.module.get_submodule(last.name), last.block
    if type(module) is not nn.Linear:
        return nullcontext()
    ids, hidden = segments.trial_input()

    @torch.enable_grad()
    def gradient() -> Tensor:
        leaf = hidden.clone().requires_grad_()
        return torch.autograd.grad(segments.run(block, ids, leaf), leaf, hidden.flip(-1))[0]

    expected = gradient()
    with _left_out(module):
        exact = gradient().equal(expected)
    return _left_out(module) if exact else nullcontext()
