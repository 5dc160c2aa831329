"""Choosing each layer's width for the least predicted KL at a given size."""

import math

import numpy as np

_STEPS = 20_000  # the budget's resolution


def allocate(sizes: list[int], errors: list[dict[int, float]], budget: float) -> list[int]:
    """One width for each item, with Σ size·width ≤ `budget` and Σ errors[item][width] least.

    A multiple-choice knapsack, solved by dynamic programming. Sizes are rounded up to the
    resolution, so the budget always holds; it is exact when they share a large enough divisor.
    """
    narrowest = [min(options) for options in errors]
    spare = budget - sum(size * width for size, width in zip(sizes, narrowest, strict=True))
    unit = max(math.gcd(*sizes), spare / _STEPS, 1)
    steps = max(0, int(spare / unit))

    def cost(item: int, width: int) -> int:
        return math.ceil(sizes[item] * (width - narrowest[item]) / unit)

    best = np.zeros(steps + 1)  # the least error so far, within each amount spent
    choices = []
    for item, options in enumerate(errors):
        table = np.full((len(options), steps + 1), np.inf)
        for row, (width, error) in zip(table, options.items(), strict=True):
            if (spent := cost(item, width)) <= steps:
                row[spent:] = best[: steps + 1 - spent] + error
        best = table.min(0)
        choices.append(np.array(list(options), np.int8)[table.argmin(0)])
    widths = []
    for item in reversed(range(len(errors))):
        widths.append(int(choices[item][steps]))
        steps -= cost(item, widths[-1])
    return widths[::-1]
