"""The sweep that chooses each group's scale and codes together, when it reaches the group.

The cost is a sum of local errors, and a group's own depend only on what is above and left of it.
So each candidate is swept through the group, under the group's own Gram, and the cheapest is kept.

A group's columns must then be visited together, so whole groups are sorted by their diagonals. That
order alone costs about 6%, which the search must win back. It does for GGUF's types, NVFP4 and MLX.
MXFP4 would lose, and integers in groups of 64 would gain about 3% for half as much time again.
"""

import torch
from torch import Tensor

from gptq2d_quant.rounding.choices import Choices, Multiples, Tries
from gptq2d_quant.rounding.codebook import Codebook
from gptq2d_quant.rounding.kernels import KernelGroups
from gptq2d_quant.rounding.metric import Metric, Side
from gptq2d_quant.rounding.products import float32_products
from gptq2d_quant.rounding.schedule import diagonal_tiles, run_sweep
from gptq2d_quant.rounding.sweep import feedback_of, kernel_module, working


def sweep_groups(
    X: Tensor, metric: Metric, choices: Choices, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """The codes for `X` [batch, m, n], and [2, batch, m, groups]: the k of scales and offsets.

    Both are floats. Groups are runs of `choices.size` columns.
    """
    X = working(X)
    (batch, m, n), size = X.shape, choices.size
    if n % size:
        raise ValueError(f"group size {size} does not divide {n} columns")
    P, Qt = feedback_of(X, metric)
    units = X.new_zeros(2, batch, m, n // size)
    for plane, multiples in zip(units, (choices.scales, choices.offsets), strict=True):
        if multiples:
            plane.copy_(multiples.units)
    local = _within_groups(metric._right, Qt, X, size, choices.run)
    book, tries = choices.codebook and choices.codebook.to(X), X.new_tensor(choices.tries.rows())
    groups = KernelGroups(choices, choices.levels(X), book, tries.T.contiguous(), units, *local)
    module = kernel_module(backend, X.device, "groups", _triton_agrees)
    codes = run_sweep(X, P, Qt, *module.prepare(P, Qt, groups))
    return codes.sub_(1 << choices.bits - 1) if choices.offsets else codes, units


def _within_groups(
    side: Side | None, Qt: Tensor | None, X: Tensor, size: int, run: int
) -> list[Tensor]:
    """`KernelGroups.local`, from the factor's diagonal blocks."""
    shape, one = (len(X), X.shape[2] // size, size), torch.eye(size, device=X.device).to(X)
    unit = one.expand(*shape, size) if Qt is None else diagonal_tiles(Qt, size) + one
    pivots = X.new_ones(shape) if side is None else side.pivots.to(X).view(-1, *shape[1:])
    runs = torch.arange(size, device=X.device) // run
    blocks = unit * (runs[:, None] == runs)
    with float32_products(X.device):
        carry = torch.linalg.solve_triangular(unit, one, upper=False).mT
        feedback = blocks.mT @ carry
        grams = blocks.mT @ (blocks * (pivots / pivots.mean(2, keepdim=True))[..., None])
    shares = grams.diagonal(dim1=2, dim2=3)
    grams = grams.unflatten(3, (-1, run)).sum(3)
    return [k.contiguous() for k in (carry, feedback, grams, shares / shares.sum(2, keepdim=True))]


def _triton_agrees(device: torch.device) -> bool:
    """Compare the Triton kernel with the torch back end: by cost, since near-ties may flip."""
    generator = torch.Generator().manual_seed(0)

    def side(size: int) -> Side:
        below = torch.randn(size, size, generator=generator).tril(-1) * (0.8 / size**0.5)
        return Side((below + torch.eye(size)).to(device), torch.ones(size, device=device))

    X = torch.randn(1, 36, 64, generator=generator).to(device)
    metric, marks = Metric(side(36), side(64)), torch.tensor([1.0, 3, 5])
    book = Codebook.of(torch.cartesian_prod(*[marks] * 4)[::2], marks, "even")
    halves, table = Multiples.floats(torch.float16, X), torch.cat([-marks.flip(0), marks])

    def cost(choices: Choices, backend: str) -> float:
        return float(metric.cost(choices.values(*sweep_groups(X, metric, choices, backend)) - X))

    return all(
        abs(cost(choices, "triton") / cost(choices, "torch") - 1) < 0.1
        for choices in (
            Choices(16, 4, halves, Tries((1 / 15,), 2, 0.03, (0, 1), 0.3), offsets=halves),
            Choices(32, 4, halves, Tries((1 / 3,), 2, 0.1), table, codebook=book),
        )
    )
