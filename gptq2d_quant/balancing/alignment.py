"""Nudging each column's multiplier, so that its costliest weights land on the grid.

Balancing counts expected errors. But a large FP4 weight is so far from its neighbours on the grid
that feedback seldom changes its code, so its error is known before the sweep. And a few rows often
hold most of a column's cost, above all in the layers that write and erase attention sinks.

So each column takes the factor, between 2^-½ and 2^½, at which plain rounding costs least. Integer
grids would gain only about 2%, and are not aligned.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gptq2d_quant.balancing.multipliers import tied_columns
from gptq2d_quant.rounding.grid import Grid
from gptq2d_quant.rounding.layer import Axis
from gptq2d_quant.rounding.search import candidate_errors

_EACH_WAY = 16  # nudges over half an octave; together they span the gap between two scales
_RUN = 64  # of a column's weights, which are tried while they are in the nearest cache
_CHUNK = 1 << 22  # entries tried at a time


def nudges(like: Tensor) -> Tensor:
    """The factors to try. The smaller changes come first, so that they win ties."""
    places = torch.arange(1, 2 * _EACH_WAY + 2, device=like.device)
    return (places // 2 * (places % 2 * 2 - 1) / (2 * _EACH_WAY)).exp2().float()


def nudged_errors(weights: Tensor, grid: Grid, rows: Tensor) -> Tensor:
    """[stack, columns, nudges]: squared errors of plain rounding to a grid that stays as it is.

    They are in the coordinates of `weights`, and each row's count by its entry of `rows`. The
    grid's levels must be symmetric about zero, with no offsets.
    """
    assert grid.levels is not None
    sizes = grid.levels[len(grid.levels) // 2 :]
    count, m, n = weights.shape
    tried = nudges(weights).reciprocal()
    step = _RUN * max(1, _CHUNK * (1 if weights.is_cpu else 8) // (_RUN * count * n))
    total = weights.new_zeros(count * n, len(tried), dtype=torch.float64)

    def by_columns(part: Tensor) -> Tensor:
        return pad(part.mT, (0, -part.shape[1] % _RUN)).reshape(count * n, -1, _RUN)

    for some in (slice(first, first + step) for first in range(0, m, step)):
        scales = grid.scales[:, some].float().repeat_interleave(n // grid.scales.shape[2], 2)
        steps = by_columns((weights[:, some] / scales).abs_())
        costs = by_columns(scales.square_().mul_(rows[:, some, None]))
        each = tried.expand(*steps.shape[:2], -1)
        total += candidate_errors(steps, costs, each, grid.bits, levels=sizes).sum(1)
    return total.view(count, n, -1)


def align(
    multipliers: Tensor, costs: Tensor, ties: Tensor, inputs: Axis, input_slopes: Tensor | None
) -> Tensor:
    """`multipliers` [stack, columns], each times the nudge at which its `costs` are least.

    `input_slopes` are those of rounding the inputs too, as shares of the weights' whole cost.
    """
    tried, tied = nudges(multipliers), tied_columns(ties, multipliers.device)
    if input_slopes is not None:
        added, saved = input_slopes[..., None] * costs[..., :1].sum(1, keepdim=True)
        costs = costs + added * tried.square() + saved / tried.square()
    sizes = inputs.diagonal.sqrt()[..., None]  # as in balancing, the largest must not grow
    grows = (sizes / multipliers[..., None] / tried > sizes.amax(1, True)) & (tried < 1)
    best = costs.masked_fill(grows, torch.inf)[:, tied].sum(2).argmin(-1, keepdim=True)
    aligned = multipliers.clone()
    aligned[:, tied] *= tried[best]
    return aligned
