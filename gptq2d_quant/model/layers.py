"""One view of a model's matrices: Linear, Conv1D, slices of fused experts, and its two ends."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from transformers.core_model_loading import revert_weight_conversion
from transformers.pytorch_utils import Conv1D

from gptq2d_quant.model.streamed import StreamedModel

_EXPERT_NUMBER = re.compile(r"(?<=experts\.)\d+(?=\.)")


@dataclass(frozen=True)
class Layer:
    name: str
    stored: str  # its name in a checkpoint, less ".weight"
    parameter: str  # the model's tensor that holds it
    block: int | None  # None for the embedding and the head
    shape: tuple[int, int]  # outputs, inputs
    transposed: bool = False  # Conv1D keeps inputs × outputs
    fused: tuple[int, int] | None = None  # in a 3-D parameter: the expert, and its first row
    embeds: bool = False  # the embedding, whose shape is tokens × width, as the head's is
    tied: bool = False  # an embedding that is the head as well

    @property
    def is_expert(self) -> bool:
        return _EXPERT_NUMBER.search(self.name) is not None

    @property
    def family(self) -> str:
        """The name that the same matrix of all of a block's experts has in common."""
        return _EXPERT_NUMBER.sub("*", self.name)

    @property
    def role(self) -> str:
        """Its family's name inside the block."""
        if self.block is None:
            return "embedding" if self.embeds else "head"
        return self.family.partition(f".{self.block}.")[2]

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    def weight(self, model: StreamedModel) -> Tensor:
        """A view, outputs × inputs, while the block is loaded."""
        return self.view(model.module.get_parameter(self.parameter).data)

    def view(self, tensor: Tensor) -> Tensor:
        """This layer's part of a tensor that is laid out like its parameter."""
        if self.fused:
            return tensor[self.fused[0]].narrow(0, self.fused[1], self.shape[0])
        return tensor.T if self.transposed else tensor


def by_block(model: StreamedModel, layers: list[Layer]) -> list[list[Layer]]:
    """Layers outside the blocks are left out."""
    blocks: list[list[Layer]] = [[] for _ in model.blocks]
    for layer in layers:
        if layer.block is not None:
            blocks[layer.block].append(layer)
    return blocks


def find_layers(model: StreamedModel) -> tuple[list[Layer], dict[str, str]]:
    """The layers that can be quantized, and for each other matrix of the model why it cannot."""
    layers, dense = [], {}
    head = model.module.get_output_embeddings()
    for parameter, empty in model.empty.items():
        if empty.ndim < 2 or not isinstance(empty, nn.Parameter):
            continue
        path, _, leaf = parameter.rpartition(".")
        owner, block = model.module.get_submodule(path), model.block_of(parameter)
        parent = model.module.get_submodule(path.rpartition(".")[0])
        if owner is head or isinstance(owner, nn.Embedding):
            dense[parameter] = "the head" if owner is head else "an embedding"
        elif block is None:
            dense[parameter] = "outside the language model's blocks"
        elif hasattr(parent, "experts") and re.search(r"(gate|router)$", path):
            dense[parameter] = "a router"
        elif isinstance(owner, (nn.Linear, Conv1D)) and leaf == "weight":
            if not model.stores_plainly(parameter):
                dense[parameter] = "transformers rearranges it on loading"
                continue
            transposed = isinstance(owner, Conv1D)
            m, n = empty.T.shape if transposed else empty.shape
            stored = model.sources[parameter][0][0].removesuffix(".weight")
            layers.append(Layer(path, stored, parameter, block, (m, n), transposed))
        elif empty.ndim == 3 and "experts" in path:
            if experts := _split_experts(model, parameter, block):
                layers += experts
            else:
                dense[parameter] = (
                    "transformers has no per-expert layout to load these experts from"
                )
        else:
            dense[parameter] = "not a linear layer"
    return layers, dense


def find_ends(model: StreamedModel) -> list[Layer]:
    """The embedding and the head, or one layer if they are tied.

    An end that is not a plain matrix, plainly stored, is left out.
    """
    embedding, head = model.module.get_input_embeddings(), model.module.get_output_embeddings()
    paths = {child: path for path, child in model.module.named_modules()}
    names = {
        end: f"{paths[end]}.weight"
        for end, kind in ((embedding, nn.Embedding), (head, nn.Linear))
        if isinstance(end, kind)
    }
    tied = len(names) == 2 and model.empty[names[embedding]] is model.empty[names[head]]
    layers = []
    for end in [embedding] if tied else names:
        twins = names.values() if tied else [names[end]]
        if source := next(filter(model.stores_plainly, twins), None):
            stored = model.sources[source][0][0].removesuffix(".weight")
            m, n = model.empty[source].shape
            embeds = end is embedding
            layers.append(
                Layer(paths[end], stored, names[end], None, (m, n), embeds=embeds, tied=tied)
            )
    return layers


def _split_experts(model: StreamedModel, parameter: str, block: int) -> list[Layer]:
    """Find the stored matrices of a fused parameter by un-converting a tensor of row numbers."""
    experts, rows, columns = model.empty[parameter].shape
    numbers = torch.arange(experts * rows).view(experts, rows, 1)
    layers = []
    for key, part in revert_weight_conversion(model.module, {parameter: numbers}).items():
        first, name = int(part.flatten()[0]), key.removesuffix(".weight")
        run = torch.arange(first, first + len(part))[:, None]
        if name == key or not part.equal(run):
            return []
        layers.append(
            Layer(name, name, parameter, block, (len(part), columns), False, divmod(first, rows))
        )
    return layers


# Sees a layer's input and the tensor that holds its output, which is `output[..., columns]`.
Observer = Callable[[Layer, Tensor, Tensor, slice], None]


class _ExpertCalls(TorchFunctionMode):
    """Recognizes a linear call on an expert's slice of a fused parameter by its address."""

    def __init__(self, model: StreamedModel, layers: list[Layer], observer: Observer) -> None:
        super().__init__()
        self.observer = observer
        self.by_address: dict[int, list[tuple[Layer, slice]]] = {}
        for layer in layers:
            if layer.fused:
                expert, first = layer.fused
                address = model.module.get_parameter(layer.parameter)[expert].data_ptr()
                columns = slice(first, first + layer.shape[0])
                self.by_address.setdefault(address, []).append((layer, columns))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        if func is nn.functional.linear and len(args) > 1:
            for layer, columns in self.by_address.get(args[1].data_ptr(), ()):
                self.observer(layer, args[0], output, columns)
        return output


@contextmanager
def observing(model: StreamedModel, layers: list[Layer], observer: Observer) -> Iterator[None]:
    """Call `observer` whenever one of `layers`, whose block is loaded, runs."""
    with ExitStack() as stack:
        for layer in layers:
            if not layer.fused:

                def hook(_: Any, args: Any, output: Tensor, layer: Layer = layer) -> None:
                    observer(layer, args[0], output, slice(None))

                handle = model.module.get_submodule(layer.name).register_forward_hook(hook)
                stack.callback(handle.remove)
        if any(layer.fused for layer in layers):
            stack.enter_context(_ExpertCalls(model, layers, observer))
        yield
