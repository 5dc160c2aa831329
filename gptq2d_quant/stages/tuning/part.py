"""One block, or what surrounds the blocks: its frozen tensors, its moves and their optimizer."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from gptq2d_quant.balancing.rewrite import Rewrite
from gptq2d_quant.grids import Quantized
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.run.codes import CodeStore
from gptq2d_quant.stages.tuning.optimizer import Run, Step, rate_of
from gptq2d_quant.stages.tuning.values import Stack, Tensors, norms_of, stacks_of


@dataclass(frozen=True)
class _Frozen:
    stacks: list[Stack]
    dense: Tensors  # all that the stacks do not fill whole

    def to(self, device: torch.device) -> "_Frozen":
        dense = {name: tensor.to(device) for name, tensor in self.dense.items()}
        return _Frozen([stack.to(device) for stack in self.stacks], dense)


class Part:
    def __init__(
        self,
        model: StreamedModel,
        codes: CodeStore,
        block: int | None,
        fixed: frozenset[str],
        home: torch.device | Path,
    ) -> None:
        """Between uses it is at `home`: on a device, or in this file and the store of codes."""
        self.model, self.codes, self.block = model, codes, block
        self.names = model.names_in(block)
        layers, rewrite = codes.read(block)
        fixed |= {layer.parameter for layer in layers}
        free = [k for k in self.names if k not in fixed] if layers or block is None else []
        inside = {k: type for k, type in codes.types.items() if k.block is not None}
        self.norms = [norm.to(model.device) for norm in norms_of(model, free, rewrite.tensors)]
        frozen, rate = self._read(layers, rewrite), rate_of(inside or codes.types)
        self._runs = [stack.runs for stack in frozen.stacks]
        self._runs += [[Run(tuple(norm.before.shape), rate)] for norm in self.norms]
        self._learning = {norm.name for norm in self.norms}
        self._learning |= {k.parameter for k, own in layers.items() if own.type.continuous}
        self._filled = {*(k.parameter for k in layers), *(norm.name for norm in self.norms)}
        size = sum(run.size for runs in self._runs for run in runs)
        self._frozen = None if isinstance(home, Path) else frozen.to(home)
        # The moves, and Adam's two moments.
        self.state = _zeros(home, 3 * size).view(3, size)
        self._loaded: tuple[_Frozen, Tensors] | None = None

    def load(self, tokens: Tensor | None = None) -> Tensors:
        """The model's tensors as they would be stored now. An embedding needs only `tokens`."""
        frozen, tensors = self._loaded = self._loaded or self._fetch()
        moves = self._split(self.state[0].to(self.model.device))
        plain = {name: tensor.detach() for name, tensor in tensors.items()}
        for stack, own in zip(frozen.stacks, moves, strict=False):
            stack.moved(own).fill(plain, _rows(stack, tokens))
        for norm, (one,) in zip(self.norms, moves[len(frozen.stacks) :], strict=True):
            plain[norm.name].copy_(norm.moved(one))
        return tensors

    def unload(self) -> None:
        self._loaded = None

    def gradient(self, tokens: Tensor | None = None) -> Tensor:
        """In the moves. It takes what has gathered in the loaded tensors."""
        assert self._loaded
        (frozen, tensors), above = self._loaded, {}
        for name in self._learning:
            if (gradient := tensors[name].grad) is not None:
                above[name], tensors[name].grad = gradient, None
        flat = self.state[0].to(self.model.device)
        whole, values = torch.zeros_like(flat), {k: t.detach() for k, t in tensors.items()}
        pairs = list(zip(self._split(flat), self._split(whole), strict=True))
        for stack, (moves, into) in zip(frozen.stacks, pairs, strict=False):
            names = {layer.parameter for layer in stack.layers}
            if moves and names & above.keys():
                # An expert that no token reached may have none.
                above |= {k: torch.zeros_like(tensors[k]) for k in names - above.keys()}
                found = stack.gradients(moves, values, above, _rows(stack, tokens))
                for place, gradient in zip(into, found, strict=True):
                    place.copy_(gradient)
        for norm, (moves, into) in zip(self.norms, pairs[len(frozen.stacks) :], strict=True):
            if norm.name in above:
                into[0].copy_(norm.gradient(moves[0], above[norm.name]))
        return whole

    def learn(self, gradient: Tensor, step: Step) -> Tensor:
        """Returns whether the gradient was finite."""
        state = self.state.to(gradient.device)
        finite = step.take(state, [run for runs in self._runs for run in runs], gradient)
        if state is not self.state:
            self.state.copy_(state)
        return finite

    def result(self) -> tuple[dict[Layer, Quantized], Rewrite]:
        """What is to be stored."""
        (layers, rewrite), device = self.codes.read(self.block), self.model.device
        moves, stacks = self._split(self.state[0].to(device)), stacks_of(layers)
        for stack, own in zip(stacks, moves, strict=False):
            moved = stack.to(device).moved(own).quantized.to("cpu")
            layers |= {layer: moved[k] for k, layer in enumerate(stack.layers)}
        for norm, (one,) in zip(self.norms, moves[len(stacks) :], strict=True):
            if one.any():
                rewrite.tensors[norm.name] = norm.moved(one).cpu()
        return layers, rewrite

    def _split(self, flat: Tensor) -> list[list[Tensor]]:
        """Views for each stack, and then for each norm."""
        pieces = iter(flat.split([run.size for runs in self._runs for run in runs] or 1))
        return [[next(pieces).view(run.shape) for run in runs] for runs in self._runs]

    def _read(self, layers: dict[Layer, Quantized], rewrite: Rewrite) -> _Frozen:
        model, counts = self.model, Counter[str]()
        for layer in layers:
            counts[layer.parameter] += layer.entries
        names = self.names
        if self.block is None:  # the rest of it stays in the model
            names = [*counts, *(norm.name for norm in self.norms)]
        with model.trunk() if self.block is None else model.block(self.block):
            tensors = {name: model.tensor(name) for name in names}
        self._dtypes = {name: tensor.dtype for name, tensor in tensors.items()}
        dense = {k: t.detach() for k, t in tensors.items() if counts[k] < t.numel()}
        dense |= {k: t.to(tensors[k].dtype) for k, t in rewrite.tensors.items()}
        return _Frozen(stacks_of(layers), dense)

    def _fetch(self) -> tuple[_Frozen, Tensors]:
        model = self.model
        frozen = (self._frozen or self._read(*self.codes.read(self.block))).to(model.device)
        tensors = dict(frozen.dense)
        for name in self._filled:
            shape, dtype = model.empty[name].shape, self._dtypes[name]
            own = tensors[name].clone() if name in tensors else None
            own = torch.zeros(shape, dtype=dtype, device=model.device) if own is None else own
            tensors[name] = nn.Parameter(own, requires_grad=name in self._learning)
        return frozen, tensors


def _rows(stack: Stack, tokens: Tensor | None) -> Tensor | None:
    return tokens if stack.layers[0].embeds and not stack.layers[0].tied else None


def _zeros(home: torch.device | Path, size: int) -> Tensor:
    if not isinstance(home, Path) or not size:
        return torch.zeros(size, device="cpu" if isinstance(home, Path) else home)
    home.parent.mkdir(parents=True, exist_ok=True)
    home.unlink(missing_ok=True)
    return torch.from_file(str(home), shared=True, size=size, dtype=torch.float32)
