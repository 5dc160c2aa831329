"""A small model with seeded random weights, of the architecture that a config describes."""

from copy import deepcopy
from typing import Any

import torch

from gptq2d_quant.checks.shrinking import shrink
from gptq2d_quant.model.building import build_empty

_SMALL = 3_000_000  # weights; such a model is its own toy
_MOST = 100_000_000


def toy_config(config: Any, weights: int, all_blocks: bool = False) -> Any:
    if weights <= _SMALL:
        return deepcopy(config)
    return type(config).from_dict(shrink(config.to_dict(), all_blocks))


@torch.no_grad()
def build_toy(auto: Any, config: Any, trust_remote_code: bool = False) -> Any:
    empty = build_empty(auto, deepcopy(config), torch.float32, trust_remote_code)
    if (weights := sum(weight.numel() for weight in empty.parameters())) > _MOST:
        raise ValueError(f"it still has {weights:,} weights")
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        toy = auto.from_config(
            config,
            dtype=torch.float32,
            trust_remote_code=trust_remote_code,
            experts_implementation="eager",
        )
        for name, weight in toy.named_parameters():  # at 0 or 1, a lost tensor would not show
            if weight.ndim > 1 and weight.is_floating_point() and "A_log" not in name:
                weight.normal_(0, max(weight.shape[-2:]) ** -0.5)
            elif weight.is_floating_point():
                weight.add_(0.05 * torch.randn_like(weight))
    return toy.eval().requires_grad_(False)
