"""Choosing a multiplier for each column, so that a group's one step suits all of its columns.

Scaling column j by c[j] divides the cost of its errors by c[j]², and may widen the step. So the
expected cost of a group in row i is, up to a constant,

    row_pivot[i] · max_j (c[j] · w[i, j])² · Σ_j column_pivot[j] / c[j]²

This is convex in log c. Its minimum has small weights and costly columns scaled up.
"""

import torch
from torch import Tensor

from gptq2d_quant.rounding.layer import Axis, Rounder, Scheme

_NORM = 8  # stands in for the maximum, which the scale search clips anyway
_STEPS = 12
_WIDEST = 8.0  # no multiplier is further than this from the usual one


class GroupCosts:
    """One layer's expected cost, as a function of the multipliers."""

    def __init__(self, weight: Tensor, rounder: Rounder, scheme: Scheme, importance: float) -> None:
        m, n = weight.shape
        size = scheme.group_size or n
        groups = weight.reshape(m, -1, size).transpose(0, 1).float().abs().contiguous()
        largest = groups.amax(-1).clamp_(min=1e-30)
        self.powers = groups.div_(largest[..., None]).clamp_(min=1e-3).pow_(_NORM)
        rows, columns = (
            axis.pivots.double() if axis else largest.new_ones(count, dtype=torch.float64)
            for axis, count in ((rounder.rows, m), (rounder.columns, n))
        )
        self.rows = largest.double().square_() * rows * (importance / 4**scheme.bits)
        self.columns = columns.view(-1, size)

    def slopes(self, multipliers: Tensor) -> Tensor:
        """For each column: what raising it adds through wider steps, and what it saves."""
        c = multipliers.view_as(self.columns)
        raised, columns = c**_NORM, self.columns / c.square()
        norms = (self.powers @ raised.float()[..., None])[..., 0].double()
        steps = self.rows * norms ** (2 / _NORM)
        shares = steps / norms
        unit = shares.amax(1, keepdim=True).clamp_(min=1e-300)  # keeps float32 in range
        widening = ((shares / unit).float()[:, None] @ self.powers)[:, 0] * unit * raised
        return torch.stack(
            [widening * columns.sum(1, keepdim=True), columns * steps.sum(1, keepdim=True)]
        ).flatten(1)


def choose_multipliers(costs: list[GroupCosts], ties: Tensor, inputs: Axis | None) -> Tensor:
    """For layers that read one input. Columns with the same entry in `ties` get one multiplier."""
    c = costs[0].columns.new_ones(len(ties))
    # Sums over tied columns, in an order that is the same on every run and device.
    order, counts = ties.argsort(stable=True), ties.unique(return_counts=True)[1]
    tied = order.view(len(counts), -1).to(c.device)
    for _ in range(_STEPS):
        added, saved = torch.stack([cost.slopes(c) for cost in costs]).sum(0)[:, tied].sum(-1)
        c[tied] *= ((saved + 1e-300) / (added + 1e-300))[:, None] ** (1.5 / (_NORM + 2))
        c = (c / c.median()).clamp_(1 / _WIDEST, _WIDEST)
    if inputs:
        # A channel that calibration left silent may speak on other text, so it keeps its step.
        c[tied] = c[tied].where((inputs.diagonal > 1.01 * inputs.damping)[tied].any(1, True), 1)
        # The largest input channel must not grow, or float16 could overflow.
        sizes = inputs.diagonal.sqrt()
        c *= ((sizes / c).max() / sizes.max()).clamp(min=1)
    return c.float()
