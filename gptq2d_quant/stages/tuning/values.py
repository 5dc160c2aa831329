"""What tuning moves: for each kind, its stored values and its gradient, given the moves so far.

A move is the logarithm of a multiplier, or a bias's shift. Values are always rounded as they will
be stored, and gradients pass straight through that rounding.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gptq2d_quant.grids import NumberType, Quantized
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.rounding.search import storable
from gptq2d_quant.stages.tuning.optimizer import Run, rate_of
from gptq2d_quant.tensors import stacked

_NORM = re.compile(r"(norm|\bln)\w*\.(weight|bias)$")
_CPU_CHUNK, _GPU_CHUNK = 1 << 19, 1 << 26  # weights that are decoded at a time

Tensors = dict[str, Tensor]  # by their names in the model


def _rounded(values: Tensor, like: Tensor, dtypes: tuple[torch.dtype, ...]) -> Tensor:
    return storable(values, dtypes).where(values != 0, 0).to(like.dtype)


@dataclass(frozen=True)
class Stack:
    """One layer, or a block's like experts.

    Each group has a multiplier for all its parameters, and one more for each further parameter.
    Each row has one too, which sees more signal than any one group's, and so moves sooner.
    """

    layers: list[Layer]
    quantized: Quantized  # [layers, rows, ...]

    @property
    def runs(self) -> list[Run]:
        """Of its moves: the rows', and then those for each continuous parameter."""
        type, first = self.quantized.type, self.layers[0]
        rate, rows = rate_of({first: type}), math.ceil(first.shape[0] / type.rows_a_scale)
        in_head = first.is_embedding_or_head and (first.tied or not first.embeds)
        widths = [self.quantized.parameters[key].shape[2] for key in type.continuous]
        return [Run((len(self.layers), rows, n), rate, in_head) for n in (1, *widths) if widths]

    def to(self, device: torch.device) -> "Stack":
        return replace(self, quantized=self.quantized.to(device))

    def moved(self, moves: list[Tensor]) -> "Stack":
        type, parameters = self.quantized.type, dict(self.quantized.parameters)
        for k, key in enumerate(type.continuous):
            factors = (moves[0] + moves[1] + (moves[k + 1] if k else 0)).exp()
            before = parameters[key]
            if type.rows_a_scale > 1:
                factors = factors.repeat_interleave(type.rows_a_scale, 1)[:, : before.shape[1]]
            parameters[key] = _rounded(before * factors, before, type.dtypes_of(before))
        return replace(self, quantized=replace(self.quantized, parameters=parameters))

    def fill(self, tensors: Tensors, rows: Tensor | None = None) -> None:
        """Decode into the model's `tensors`: all rows, or only some of a lone layer's."""
        for members, run in self._chunks(rows):
            values = _chunk(self.quantized, members, run).values()
            for layer, value in zip(self.layers[members], values, strict=True):
                weight = layer.view(tensors[layer.parameter])
                weight[run] = value if rows is None else value.to(weight.dtype)

    def gradients(
        self, moves: list[Tensor], tensors: Tensors, above: Tensors, rows: Tensor | None = None
    ) -> list[Tensor]:
        """In the moves, from those `above` in the filled `tensors`, which are zero but in `rows`.

        A group's shared move multiplies its values, and the further one its offsets alone.
        """
        type = self.quantized.type
        offsets = self.moved(moves).quantized if len(type.continuous) > 1 else None
        found = [
            torch.zeros_like(self.quantized.parameters[key], dtype=torch.float32)
            for key in type.continuous
        ]
        for members, run in self._chunks(rows):
            values, outer = (
                stacked([k.view(own[k.parameter])[run] for k in self.layers[members]]).float()
                for own in (tensors, above)
            )
            outer = type.on_grid(outer)
            found[0][members, run] = _summed(type.on_grid(values) * outer, found[0])
            if offsets:
                each = type.grid(_chunk(offsets, members, run).parameters).offsets
                assert each is not None
                found[1][members, run] = _summed(_summed(outer, each) * each, found[1])
        shared, *others = (_pooled(gradient, type) for gradient in found)
        return [shared.sum(2, keepdim=True), shared, *others]

    def _chunks(self, rows: Tensor | None) -> Iterator[tuple[slice, slice | Tensor]]:
        """Members of the stack and rows of theirs, few enough to stay in the cache."""
        m, n = self.layers[0].shape
        most = max(1, (_CPU_CHUNK if self.quantized.codes.is_cpu else _GPU_CHUNK) // n)
        most = most if self.quantized.type.by_rows else max(most, m)
        together = max(1, most // m)
        runs = [slice(k, k + most) for k in range(0, m, most)] if rows is None else rows.split(most)
        for first in range(0, len(self.layers), together):
            yield from ((slice(first, first + together), run) for run in runs)


def _chunk(quantized: Quantized, members: slice, rows: slice | Tensor) -> Quantized:
    """A parameter of a whole matrix has one row."""
    parameters = {
        key: value[members, rows] if value.shape[1] > 1 else value[members]
        for key, value in quantized.parameters.items()
    }
    return Quantized(quantized.type, quantized.codes[members, rows], parameters)


def _summed(entries: Tensor, like: Tensor) -> Tensor:
    """Over runs of columns, until there are as few as `like` has."""
    return entries.unflatten(-1, (like.shape[-1], -1)).sum(-1)


def _pooled(gradient: Tensor, type: NumberType) -> Tensor:
    if type.rows_a_scale == 1:
        return gradient
    return torch.stack([rows.sum(1) for rows in gradient.split(type.rows_a_scale, 1)], 1)


def stacks_of(layers: dict[Layer, Quantized]) -> list[Stack]:
    alike: dict[object, list[Layer]] = defaultdict(list)
    for layer, quantized in layers.items():
        alike[layer.family, layer.shape, quantized.type].append(layer)
    return [Stack(own, Quantized.join([layers[k] for k in own])) for own in alike.values()]


@dataclass(frozen=True)
class Norm:
    """A norm's weights, which are multiplied, or its biases, which shift by parts of those."""

    name: str
    before: Tensor  # in float32
    unit: Tensor | None  # for biases
    dtypes: tuple[torch.dtype, ...]  # that it passes through on its way to a runtime

    def to(self, device: torch.device) -> "Norm":
        unit = None if self.unit is None else self.unit.to(device)
        return replace(self, before=self.before.to(device), unit=unit)

    def moved(self, moves: Tensor) -> Tensor:
        values = self.before * moves.exp() if self.unit is None else self.before + moves * self.unit
        return _rounded(values, self.before, self.dtypes)

    def gradient(self, moves: Tensor, above: Tensor) -> Tensor:
        return above * (self.moved(moves) if self.unit is None else self.unit)


def norms_of(model: StreamedModel, names: list[str], changed: Tensors) -> list[Norm]:
    """Those among the tensors `names`. Some may have been `changed` by balancing."""
    values = {
        name: (changed[name] if name in changed else model.stored(name)).float()
        for name in names
        if _NORM.search(name)
        and model.stores_plainly(name)
        and isinstance(model.empty[name], torch.nn.Parameter)
        and name.removesuffix(".bias").removesuffix(".weight") + ".weight" in names
    }
    norms = []
    for name, value in values.items():
        weight = values.get(name.removesuffix(".bias") + ".weight")
        dtypes = (model.stored_dtype, model.source.headers[model.sources[name][0][0]].dtype)
        norms.append(Norm(name, value, None if weight is None else weight.abs(), dtypes))
    return norms
