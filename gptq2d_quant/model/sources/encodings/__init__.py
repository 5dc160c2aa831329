"""Ways of storing quantized weights. Each is one file here, which registers itself."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import transformers
from compressed_tensors.compressors.pack_quantized.helpers import unpack_from_int32
from torch import Tensor

from gptq2d_quant.model.sources.base import WeightSource


@dataclass(frozen=True)
class Encoded:
    """One dense tensor, and the stored ones that make it."""

    key: str
    shape: tuple[int, ...]  # a matrix, or a stack of experts
    kind: str  # for people
    parts: dict[str, str]  # stored keys, by the name of the argument that `decode` takes them as
    decode: Callable[..., Tensor]  # one matrix, in float32


# From a source's headers and its `quantization_config`, which may be empty.
Finder = Callable[[WeightSource, dict[str, Any]], Iterator[Encoded]]
ENCODINGS: list[Finder] = []


def encoding(find: Finder) -> Finder:
    ENCODINGS.append(find)
    return find


def present(source: WeightSource, **keys: str) -> dict[str, str]:
    return {name: key for name, key in keys.items() if key in source.headers}


def weight_schemes(settings: dict[str, Any]) -> list[dict[str, Any]]:
    """How each of compressed-tensors' groups rounds its weights."""
    groups = settings.get("config_groups", {}).values()
    return [g["weights"] for g in groups if isinstance(g, dict) and g.get("weights")]


def uses_conv1d(config: dict[str, Any]) -> bool:
    """Whether the model's blocks keep their matrices as inputs × outputs, as GPT-2's do."""
    if config.get("model_type") not in transformers.CONFIG_MAPPING:
        return False
    kind = transformers.CONFIG_MAPPING[config["model_type"]]
    model = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(kind, None)
    return model is not None and hasattr(sys.modules[model.__module__], "Conv1D")


def unpack(words: Tensor, bits: int, columns: int) -> Tensor:
    """Signed codes from rows of int32 words, lowest bits first."""
    parts = words.split(max(1, (1 << 22) // columns))  # the library widens to int32
    return torch.cat(
        [unpack_from_int32(p.contiguous(), bits, torch.Size((len(p), columns))) for p in parts]
    )


def scale_values(scales: Tensor) -> Tensor:
    """Scales in float32. Unsigned bytes are exponents, plus 127."""
    return (scales.view(torch.float8_e8m0fnu) if scales.dtype == torch.uint8 else scales).float()
