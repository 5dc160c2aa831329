"""The tensors that pass through unrounded, and the names under which a config declares them."""

import re
from collections import defaultdict

from torch import nn

from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.sources import Header
from gptq2d_quant.model.streamed import StreamedModel


def carried_keys(model: StreamedModel, layers: list[Layer]) -> dict[int | None, list[str]]:
    """The stored tensors that pass through unchanged, by block."""
    blocks = {key: model.block_of(name) for name, keys in model.sources.items() for key, _ in keys}
    parameters = {layer.parameter for layer in layers}
    replaced = {key for parameter in parameters for key, _ in model.sources.get(parameter, ())}
    carried: dict[int | None, list[str]] = defaultdict(list)
    for key in model.source.headers:
        if key not in replaced:
            carried[blocks.get(key)].append(key)
    return carried


def linear_names(model: StreamedModel, headers: dict[str, Header]) -> list[str]:
    """Of dense stored tensors, the layers that a server asks `quantization_config` about."""
    embeddings = {
        key
        for path, module in model.module.named_modules()
        if isinstance(module, nn.Embedding)
        for key, _ in model.sources.get(f"{path}.weight", ())
    }
    names = []
    for key, header in headers.items():
        path, _, leaf = key.rpartition(".")
        if len(header.shape) == 2 and leaf == "weight" and key not in embeddings:
            names.append(path)
        elif len(header.shape) == 3 and (experts := re.match(r".*(experts|moe)(?=\.)", key)):
            names.append(f"{experts[0]}.0.down_proj")  # it asks about the first expert
    return list(dict.fromkeys(names))


def dense_names(model: StreamedModel, layers: list[Layer]) -> list[str]:
    """`linear_names` of all that is carried over."""
    keys = (key for keys in carried_keys(model, layers).values() for key in keys)
    return linear_names(model, {key: model.source.headers[key] for key in keys})


def whole_parts(model: StreamedModel, names: list[str], layers: list[Layer]) -> list[str]:
    """Patterns for the draft blocks, towers and sets of experts that dense `names` lie in.

    A server may fuse or rename the layers inside these, so their exact names are not enough.
    """
    walked = {
        key.removesuffix(".weight")
        for name, group in model.sources.items()
        if not name.startswith(model.towers)
        for key, _ in group
    }
    packed = {outer for k in layers for name in (k.name, k.stored) for outer in _outers(name)}
    widest = (
        next((outer for outer in _outers(name) if outer not in packed), None)
        for name in names
        if name not in walked
    )
    return [rf"{re.escape(path)}\..*" for path in dict.fromkeys(widest) if path]


def _outers(name: str) -> list[str]:
    return [name[: dot.start()] for dot in re.finditer(r"\.", name)]
