"""Vector codebooks, and the short lists of words that are worth trying for a target.

Eight weights are rounded at a step, in a time that does not depend on the size of the table:

1. The corrected weights give the signs. Rounding each magnitude to the table's nearest puts them in
   a cell, for which the 16 nearest words, or pairs of words of four, are listed beforehand. Lists
   of 64 would lower the cost by about 1%.
2. Each listed word is scored by its exact cost under those columns' own block of the factor.
3. Where only an even number of minus signs can be stored and the count is odd, each word first
   flips the sign that costs it least.
"""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

RUN = 8  # weights that are chosen together: one word, or two words of four
HALF = RUN // 2
LISTED = 16  # runs for each cell; four times as many lower the cost by about 1% only
_CELLS_AT_A_TIME = 512

# Whether words are stored as they are, or as magnitudes under any signs, or under an even number
# of minus signs in each run.
Signs = Literal["none", "free", "even"]


@dataclass(frozen=True)
class Codebook:
    """Rounding each entry of a target to its nearest mark puts it in a cell, which lists the
    nearest words. A search scores those alone, so its time does not depend on the table's size.
    """

    signs: Signs
    bounds: Tensor  # between the marks
    strides: Tensor  # [2, RUN]: a half's cell is the sum of these times the places of the marks
    near: Tensor  # int8 [2, cells, HALF, LISTED]: each half of each listed run

    @staticmethod
    def of(words: Tensor, marks: Tensor, signs: Signs) -> "Codebook":
        """For `words` [count, 4 or 8] of small whole numbers."""
        (count, width), marks = words.shape, marks.double()
        strides = len(marks) ** torch.arange(width)
        centres = marks[torch.arange(len(marks) ** width)[:, None] // strides % len(marks)]
        # Squared distances less a constant, which are whole. The fraction breaks their ties.
        table = words.double()
        own = table.square().sum(1) + torch.arange(count) / count
        runs = centres.split(_CELLS_AT_A_TIME)
        lists = [own.addmm(run, table.T, alpha=-2).topk(LISTED, largest=False)[1] for run in runs]
        nearest = words.to(torch.int8)[torch.cat(lists)].mT
        if width == RUN:
            near, strides = torch.stack(nearest.chunk(2, 1)), strides.repeat(2, 1)
        else:
            near = torch.stack([nearest[..., ranks] for ranks in _pairs()])
            strides = torch.block_diag(strides, strides)
        return Codebook(signs, (marks[1:] + marks[:-1]) / 2, strides, near.contiguous())

    def to(self, like: Tensor) -> "Codebook":
        bounds, strides = self.bounds.to(like), self.strides.to(like)
        return replace(self, bounds=bounds, strides=strides, near=self.near.to(like.device))


def _pairs() -> Tensor:
    """[2, LISTED]: ranks in two lists. A pair is as likely to be best as their product is small."""
    ranks = torch.cartesian_prod(*[torch.arange(LISTED)] * 2)
    return ranks[(ranks + 2).prod(1).argsort(stable=True)[:LISTED]].T
