"""The tensors that transformers will look for in a folder, found without loading any."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import torch
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import WeightConverter, rename_source_key
from transformers.quantizers import AutoHfQuantizer

from gptq2d_quant.checks.loader import unheard
from gptq2d_quant.console import some
from gptq2d_quant.errors import first_line
from gptq2d_quant.model.sources import Header
from gptq2d_quant.model.sources.restacked import Restacked
from gptq2d_quant.model.streamed import StreamedModel


def contents_problem(original: StreamedModel, result: StreamedModel) -> str | None:
    """What a checkpoint, once decoded, lacks or has to spare beside its original."""
    if type(result.module) is type(original.module):
        held = {id(result.empty[name]) for name in result.sources if name in result.empty}
        missing = [
            name
            for name in original.sources
            if name in result.empty and not name.startswith(result.towers)
            if id(result.empty[name]) not in held
        ]
        if missing:
            return f"it lacks {some(missing)}"
    known = set(original.unused_keys)
    # AutoGPTQ gave every layer a bias, of zeros if it had none.
    spare = [
        key
        for key in result.unused_keys
        if key not in known and not key.endswith(("inv_freq", "position_ids"))
        if not key.endswith(".bias") or next(result.source.read([key]))[1].any()
    ]
    return f"the model has no place for its {some(spare)}" if spare else None


def packing_problem(result: StreamedModel) -> str | None:
    """How a compressed-tensors folder differs from the modules that its config makes."""
    stored = result.source.stored
    settings = stored.config.get("quantization_config") or {}
    if settings.get("quant_method") != "compressed-tensors":
        return None
    if isinstance(result.source, Restacked) and result.source.for_vllm_alone:
        return None
    try:
        skeleton, transforms = _skeleton(result, settings)
    except Exception as error:
        return f"transformers cannot apply its quantization_config: {first_line(error)}"
    wanted = skeleton.state_dict(keep_vars=True)
    converters = [t for t in transforms if isinstance(t, WeightConverter)]
    renamings = [t for t in transforms if not isinstance(t, WeightConverter)]
    filled, spare, unused = set(), [], _layers(result.unused_keys)
    for key, header in stored.headers.items():
        name, pattern = rename_source_key(
            key, renamings, converters, skeleton.base_model_prefix, wanted
        )
        if name not in wanted and key in wanted:
            name, pattern = key, None
        if name not in wanted:
            spare += [key] if key.rpartition(".")[0] not in unused else []
        elif pattern is None and not _fits(header, wanted[name]):
            return (
                f"{key} is {_describe(header)}, and transformers expects {_describe(wanted[name])}"
            )
        else:
            filled.add(id(wanted[name]))
    # A conversion may make several tensors, and a tied or unstored one needs no key.
    exempt = {name for name in result.empty if not result.stores_plainly(name)}
    exempt -= {name for name in result.sources if result.empty[name].ndim == 3}
    missing = [n for n, tensor in wanted.items() if id(tensor) not in filled and n not in exempt]
    if missing:
        return f"transformers will look in vain for {some(missing, 2)}"
    return f"transformers has no place for {some(spare, 2)}" if spare else None


def _skeleton(model: StreamedModel, settings: dict[str, Any]) -> tuple[Any, list[Any]]:
    with unheard():
        quantizer = AutoHfQuantizer.from_config(deepcopy(settings), pre_quantized=True)
        quantizer.validate_environment()
        with torch.device("meta"):
            skeleton = type(model.module)(deepcopy(model.module.config))
            quantizer.preprocess_model(skeleton, dtype=torch.float32)
        return skeleton, get_model_conversion_mapping(skeleton, None, quantizer)


def _layers(keys: Iterable[str]) -> set[str]:
    return {key.rpartition(".")[0] for key in keys}


def _fits(header: Header, wanted: torch.Tensor) -> bool:
    """Loaders cast wide floats, and nothing else."""
    castable = all(t.dtype.is_floating_point and t.dtype.itemsize > 1 for t in (header, wanted))
    return header.shape == wanted.shape and (castable or header.dtype == wanted.dtype)


def _describe(tensor: Any) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}"
