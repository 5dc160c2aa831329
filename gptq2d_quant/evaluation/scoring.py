"""Scoring a checkpoint on disk against its original, one block of one model at a time."""

import shutil
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.errors import UserError
from gptq2d_quant.evaluation.compare import compare
from gptq2d_quant.model.segments import Segments
from gptq2d_quant.model.sources import open_source
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.model.walk import Walk
from gptq2d_quant.tensors import dtype_name


def open_quantized(name: str, original: StreamedModel, trust_remote_code: bool) -> StreamedModel:
    dtype = dtype_name(original.dtype)
    quantized = StreamedModel(
        open_source(name, exact=True), original.device, dtype, trust_remote_code
    )
    if quantized.source.rounds_activations:
        raise UserError(f"{name} uses activation quantization, which eval cannot measure")
    if quantized.vocabulary != original.vocabulary:
        raise UserError(
            f"{name} has {quantized.vocabulary} tokens and {original.source.name} has "
            f"{original.vocabulary}, so their predictions cannot be compared"
        )
    return quantized


@torch.no_grad()
def score(
    original: StreamedModel,
    quantized: StreamedModel,
    windows: list[Tensor],
    folder: Path,
    batch: int,
) -> dict[str, Any]:
    shutil.rmtree(folder, ignore_errors=True)
    with original.trunk(), quantized.trunk(like=original):
        walks = (
            Walk(
                Segments(model, [], windows[0].long()),
                dict(enumerate(windows)),
                folder / name,
                batch,
            )
            for name, model in (("original", original), ("quantized", quantized))
        )
        return compare(*walks)
