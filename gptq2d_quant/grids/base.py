"""What a number type provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gptq2d_quant.rounding.grid import Grid

# What is stored beside the codes, exactly as it is stored: scales, offsets and so on.
Parameters = dict[str, Tensor]


@dataclass(frozen=True)
class Request:
    """What the settings ask for one layer. A format turns it into a number type."""

    name: str
    group_size: int | None = None  # None is one group a row
    symmetric: bool = True
    activations: bool = False
    explicit: bool = False  # asked of this layer alone, and not of the model as a whole


class NumberType(ABC):
    """A family of grids, such as int4 in groups of 128. Subclasses are frozen dataclasses.

    Weights and parameters may have a leading batch dimension.
    """

    name: str
    bits: int  # of a code
    group_size: int | None  # weights that share a scale; None is a whole row
    symmetric: bool  # whether there is neither a zero point nor an offset
    activations: bool = False  # whether runtimes round the layer's input too, on the same grid
    tunable: ClassVar[bool] = False  # whether it has `rescaled`
    balances: ClassVar[bool] = True  # whether scaling the columns can lower its error
    aligns: ClassVar[bool] = False  # whether multipliers are then nudged to suit its levels
    shares_range: ClassVar[bool] = False  # whether fused layers must be fitted `up_to` one peak

    @abstractmethod
    def fit(self, weight: Tensor, importance: Tensor | None) -> Parameters:
        """Choose the grid for `weight` [..., m, n], whose columns' errors cost `importance`."""

    @abstractmethod
    def grid(self, parameters: Parameters) -> Grid:
        """The values that a loader will decode codes to."""

    @abstractmethod
    def size(self, shape: tuple[int, int]) -> int:
        """Bytes of a matrix's codes and parameters."""

    @property
    def calibrated(self) -> bool:
        """Whether it has `for_inputs`, and needs it."""
        return False

    def for_inputs(self, parameters: Parameters, peak: Tensor) -> Parameters:
        """The parameters, with those for rounding inputs whose largest magnitude was `peak`."""
        raise NotImplementedError

    def up_to(self, peak: Tensor) -> "NumberType":
        """An equal type, which fits every matrix as if this were its largest magnitude."""
        raise NotImplementedError

    def rescaled(self, parameters: Parameters, factors: Tensor) -> Parameters:
        """The storable parameters nearest to each group's values times its entry of `factors`."""
        raise NotImplementedError


# By name: makes the type from a request and the dtypes that its scales must survive.
TYPES: dict[str, Callable[[Request, tuple[torch.dtype, ...]], NumberType]] = {}
