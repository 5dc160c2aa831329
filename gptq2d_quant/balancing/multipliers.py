"""Choosing a multiplier for each column, so that a group's one step suits all of its columns.

Scaling column j by c[j] divides the cost of its errors by c[j]², and may widen the step. So the
expected cost of a group in row i is, up to a constant,

    row_pivot[i] · max_j (c[j] · w[i, j])² · Σ_j column_pivot[j] / c[j]²

This is convex in log c. Its minimum has small weights and costly columns scaled up.

Where the runtime rounds inputs on the same grid, they add the mirror image of that cost:

    max_j (x[j] / c[j])² · Σ_j c[j]² · (what a unit of input j costs through the weights)

The 8-norm stands in for the largest weight. The result stays within a factor of 8 of the median,
which a channel that calibration left silent keeps.
"""

import torch
from torch import Tensor

from gptq2d_quant.rounding.layer import Axis, FactoredMetric

_NORM = 8  # stands in for the maximum, which the scale search clips anyway
_INPUT_SHARE = 0.5  # inputs vary by token, so this much of a group's energy stands in for theirs
_STEPS = 12
_WIDEST = 8.0  # no multiplier is further than this from the usual one


class GroupCosts:
    """The expected cost of each layer of a stack, as a function of its multipliers."""

    def __init__(
        self, weights: Tensor, rounder: FactoredMetric, group_size: int | None, importance: Tensor
    ) -> None:
        count, m, n = weights.shape
        size = group_size or n
        groups = weights.reshape(count, m, -1, size).transpose(1, 2).float().abs().contiguous()
        largest = groups.amax(-1).clamp_(min=1e-30)
        self.powers = groups.div_(largest[..., None]).clamp_(min=1e-3).pow_(_NORM)
        rows, columns = (pivots.double() for pivots in rounder.pivots(weights))
        self.rows = largest.double().square_() * (rows * importance[:, None])[:, None]
        self.columns = columns.view(count, -1, size)

    def slopes(self, multipliers: Tensor) -> Tensor:
        """For each column: what raising it adds through wider steps, and what it saves."""
        c = multipliers.view_as(self.columns)
        raised, columns = c**_NORM, self.columns / c.square()
        norms = (self.powers @ raised.float()[..., None])[..., 0].double()
        steps = self.rows * norms ** (2 / _NORM)
        shares = steps / norms
        unit = shares.amax(-1, keepdim=True).clamp_(min=1e-300)  # keeps float32 in range
        widening = ((shares / unit).float()[:, :, None] @ self.powers)[:, :, 0] * unit * raised
        return torch.stack(
            [widening * columns.sum(-1, keepdim=True), columns * steps.sum(-1, keepdim=True)]
        ).flatten(2)


class InputCosts:
    """The same for rounding the layers' inputs, whose mean squares are `squares`."""

    def __init__(
        self,
        weights: Tensor,
        rounder: FactoredMetric,
        group_size: int | None,
        importance: Tensor,
        squares: Tensor,
    ) -> None:
        shape = (len(weights), -1, group_size or weights.shape[2])
        self.squares = squares.double().clamp(min=1e-30).view(shape)
        costs = rounder.column_costs(weights).double() * importance[:, None]
        self.columns = _INPUT_SHARE * costs.view(shape)

    def slopes(self, multipliers: Tensor) -> Tensor:
        c = multipliers.view_as(self.columns)
        columns, squares = self.columns * c.square(), self.squares / c.square()
        return torch.stack(
            [columns * squares.sum(-1, keepdim=True), squares * columns.sum(-1, keepdim=True)]
        ).flatten(2)


def tied_columns(ties: Tensor, device: torch.device) -> Tensor:
    """[sets, columns in each], in an order that makes sums the same on every run and device."""
    return ties.argsort(stable=True).view(len(ties.unique()), -1).to(device)


def choose_multipliers(
    costs: list[GroupCosts | InputCosts], ties: Tensor, inputs: Axis | None
) -> Tensor:
    """[stack, columns], for stacks that read one input.

    Columns with the same entry in `ties` get one multiplier.
    """
    c = costs[0].columns.new_ones(len(costs[0].columns), len(ties))
    tied = tied_columns(ties, c.device)
    for _ in range(_STEPS):
        added, saved = torch.stack([cost.slopes(c) for cost in costs]).sum(0)[:, :, tied].sum(-1)
        c[:, tied] *= ((saved + 1e-300) / (added + 1e-300))[..., None] ** (1.5 / (_NORM + 2))
        c = (c / c.sort().values[:, (len(ties) - 1) // 2, None]).clamp_(1 / _WIDEST, _WIDEST)
    if inputs:
        # A channel that calibration left silent may speak on other text, so it keeps its step.
        heard = (inputs.diagonal > 1.01 * inputs.damping[:, None]) & inputs.known[:, None]
        c[:, tied] = c[:, tied].where(heard[:, tied].any(-1, True), 1)
        # The largest input channel must not grow, for the runtimes that round activations.
        sizes = inputs.diagonal.sqrt()
        c *= ((sizes / c).amax(1, True) / sizes.amax(1, True)).clamp(min=1)
    return c.float()
