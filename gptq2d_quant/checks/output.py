"""Checking a written checkpoint."""

from contextlib import closing
from pathlib import Path

import torch

from gptq2d_quant.checks.declared import declaration_problem
from gptq2d_quant.checks.expected import contents_problem, packing_problem
from gptq2d_quant.checks.loader import loader_problem
from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError
from gptq2d_quant.formats import Format, Types
from gptq2d_quant.formats.carried import carried_keys
from gptq2d_quant.model.sources import WeightSource
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.tensors import dtype_name

PASSED = "passed"
_SAME_LAYOUT = (
    "transformers",
    "gptqmodel",
    "vLLM",
)  # loaders of the original's own names and config
_UNPACKING = 1.5  # a loader's peak, in dense models: it holds the codes as well


def check_output(
    model: StreamedModel, format: Format, types: Types, path: Path, memory: float
) -> dict[str, str]:
    """Each check's outcome, by its name. A failure raises a UserError.

    The real loader runs if the whole model fits in `memory` bytes of the model's device.
    """
    with closing(format.read(str(path), model.source)) as source:
        outcomes = _check(model, format, types, path, memory, source)
    return outcomes | format.check(model, types, path)


def _check(
    model: StreamedModel,
    format: Format,
    types: Types,
    path: Path,
    memory: float,
    source: WeightSource,
) -> dict[str, str]:
    stored, result = source.stored, _model_of(source, model, torch.float32)
    _refuse(contents_problem(model, result))
    outcomes = {"tensors": PASSED}
    if format.loader in _SAME_LAYOUT:
        _refuse(_carrying_problem(model, types, stored))
        _refuse(declaration_problem(stored, model, types))
        outcomes["config"] = PASSED
    source.fingerprint()
    outcomes["finite"] = PASSED
    if format.loader != "transformers":
        return outcomes | {"loader": f"not run: {format.loader} is no dependency of this package"}

    if dtype := loader_dtype(model, memory, format.sole_dtype(model, types)):
        try:
            _refuse(
                loader_problem(
                    path, result if dtype == result.dtype else _model_of(source, model, dtype)
                )
            )
            return outcomes | {"loader": PASSED}
        except (torch.OutOfMemoryError, MemoryError):
            pass
    _refuse(packing_problem(result))
    return outcomes | {"loader": "not run: the whole model does not fit in memory"}


def loader_size(model: StreamedModel, dtype: torch.dtype) -> int:
    """Bytes that the real loader's model takes, beside one block of ours."""
    entries = sum({id(tensor): tensor.numel() for tensor in model.empty.values()}.values())
    ours = model.size_of(None) + max(map(model.size_of, range(len(model.blocks))))
    return int(_UNPACKING * entries + ours / model.dtype.itemsize) * dtype.itemsize


def loader_dtype(
    model: StreamedModel, memory: float, sole: torch.dtype | None = None
) -> torch.dtype | None:
    """The finest dtype in which the real loader's model fits, if any."""
    dtypes = [sole] if sole else [torch.float32, model.dtype]
    return next((dtype for dtype in dtypes if loader_size(model, dtype) <= memory), None)


def check_scorable(original: StreamedModel, quantized: StreamedModel) -> None:
    """Refuse a checkpoint that our reader takes, but that would not load as we read it."""
    if problem := contents_problem(original, quantized) or packing_problem(quantized):
        raise UserError(f"{quantized.source.name} is broken, so it has no score: {problem}")


def _model_of(source: WeightSource, like: StreamedModel, dtype: torch.dtype) -> StreamedModel:
    return StreamedModel(source, like.device, dtype_name(dtype), like.trust_remote_code)


def _carrying_problem(model: StreamedModel, types: Types, stored: WeightSource) -> str | None:
    """Draft blocks, towers and extra heads are in no forward pass that would miss them."""
    before, after = model.source.headers, stored.headers
    lost = [
        key
        for keys in carried_keys(model, list(types)).values()
        for key in keys
        if key not in after
        or (after[key].shape, after[key].dtype) != (before[key].shape, before[key].dtype)
    ]
    return f"{some(lost)} of the original did not arrive as it was" if lost else None


def _refuse(problem: str | None) -> None:
    if problem:
        raise UserError(problem)
