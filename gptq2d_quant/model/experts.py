"""Running all of a block's experts in one product a matrix, and knowing which row is whose.

transformers can do the first but does not tell the second, and on a CPU its gradients are summed
in an order that varies from run to run.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn

_TRIAL_TOKENS = 8


@dataclass(frozen=True)
class Route:
    """The rows that went through some experts' matrices, sorted by expert and then by token."""

    experts: range
    counts: list[int]  # rows of each expert
    tokens: int  # in the batch
    places: Tensor  # each row's place in a table of experts × tokens
    chosen: Tensor | None = None  # which of the product's rows these are, if not all
    # Unless the batch is one window, which token a row belongs to is unknown.
    blind: bool = False

    @staticmethod
    def of_one(expert: int, x: Tensor) -> "Route":
        rows = x.shape[:-1].numel()
        places = torch.arange(rows, device=x.device)
        return Route(range(expert, expert + 1), [rows], rows, places, blind=True)

    @staticmethod
    def of_all(x: Tensor) -> "Route":
        """For experts × tokens × inputs, where the tokens that an expert does not get are zero."""
        reached = x.detach().any(-1)
        places = reached.flatten().nonzero()[:, 0]
        return Route(range(len(x)), reached.sum(1).tolist(), x.shape[1], places, places)

    def spans(self) -> dict[int, slice]:
        """The rows of each expert that has any."""
        bounds = zip(self.experts, pairwise(accumulate(self.counts, initial=0)), strict=True)
        return {expert: slice(start, stop) for expert, (start, stop) in bounds if start < stop}

    def rows(self, tensor: Tensor) -> Tensor:
        rows = tensor.flatten(0, -2)
        return rows if self.chosen is None else rows.index_select(0, self.chosen)


# Sees the name of a 3-D parameter in its module, and the input and output of its product.
Watcher = Callable[[str, Tensor, Tensor, Route], None]


class GroupedExperts:
    """Stands in for the `forward` of a module that follows transformers' interface for experts."""

    def __init__(self, module: Any) -> None:
        self.module, self.watchers = module, list[Watcher]()
        self.first = "gate_up_proj" if getattr(module, "has_gate", True) else "up_proj"

    def __call__(self, x: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        """`x` is tokens × width. `index` and `weights` are tokens × experts a token."""
        module, (tokens, each), count = self.module, index.shape, len(self.module.down_proj)
        experts, order = index.flatten().sort(stable=True)
        numbers = torch.arange(count, device=x.device, dtype=experts.dtype)
        ends = torch.searchsorted(experts, numbers, right=True, out_int32=True)
        if self.watchers:
            counts = [stop - start for start, stop in pairwise([0, *ends.tolist()])]
            route = Route(range(count), counts, tokens, experts * tokens + order // each)

        def product(name: str, rows: Tensor) -> Tensor:
            matrices = self.matrices(name)
            rows = rows.to(matrices.dtype)
            output = torch._grouped_mm(rows, matrices, ends)
            if module.has_bias:
                output = output + getattr(module, f"{name}_bias")[experts]
            for watcher in self.watchers:
                watcher(name, rows, output, route)
            return output

        # No row is selected twice, so no gradients are added in an order left to chance.
        inner = product(self.first, x.repeat_interleave(each, 0).index_select(0, order))
        activation = module.act_fn if self.first == "up_proj" else module._apply_gate
        y = product("down_proj", activation(inner))
        if getattr(module, "has_post_expert_norm", False):
            y = module._apply_post_expert_norm(y, experts)
        y = torch.empty_like(y).index_copy_(0, order, y).view(tokens, each, -1)
        return (y * weights[..., None].to(y.dtype)).sum(1).to(x.dtype)

    def matrices(self, name: str) -> Tensor:
        """Experts × inputs × outputs."""
        parameter = getattr(self.module, name)
        return parameter if self.module.is_transposed else parameter.mT

    def agrees(self) -> bool:
        """Whether this runs here, and gives what the module's own code gives."""
        matrices, generator = self.matrices(self.first), torch.Generator().manual_seed(0)
        x = torch.randn(_TRIAL_TOKENS, matrices.shape[1], generator=generator).to(matrices)
        weights = torch.rand(_TRIAL_TOKENS, 2, generator=generator).to(matrices)
        index = torch.arange(2 * _TRIAL_TOKENS, device=x.device).view(-1, 2) % min(3, len(matrices))
        try:
            found = self(x, index, weights).float()
        except (RuntimeError, AttributeError):  # the product takes few dtypes, strides and devices
            return False
        expected = self.module(x, index, weights).float()
        tolerance = 1e-4 if x.itemsize > 2 else 3e-2
        return bool((found - expected).norm() <= tolerance * expected.norm())


def group_experts(block: nn.Module) -> None:
    """From now on, run the experts of this loaded block together where that changes nothing."""
    for module in block.modules():
        if hasattr(module, "_apply_gate") and "forward" not in vars(module):
            grouped = GroupedExperts(module)
            if hasattr(module, grouped.first) and grouped.agrees():
                module.forward = grouped
