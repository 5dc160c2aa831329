"""Moving balanced layers' column multipliers into the tensors that make their inputs."""

from dataclasses import replace

import torch
from torch import Tensor

from gptq2d_quant.console import some
from gptq2d_quant.model.folds import Fold
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.rounding.layer import Quantized


def _divided_gains(weight: Tensor, offset: float, by: Tensor, dtype: torch.dtype) -> Tensor:
    return ((weight.double() + offset) / by - offset).to(dtype)


def foldable(multipliers: Tensor, fold: Fold, model: StreamedModel) -> Tensor:
    """The nearest multipliers that leave a norm's weights exact in the checkpoint's dtype."""
    if isinstance(fold.maker, Layer):
        return multipliers
    stored = model.stored(fold.maker)  # its dtype may not be the one that loaders cast it to
    weight = stored.to(multipliers.device, model.stored_dtype)
    divided = _divided_gains(weight, fold.offset, multipliers, model.stored_dtype).to(stored.dtype)
    exact = ((weight.double() + fold.offset) / (divided.double() + fold.offset)).float()
    return exact.where(exact.isfinite() & (exact > 0), 1)


def fold_in(
    model: StreamedModel,
    folds: tuple[Fold, ...],
    layers: dict[Layer, Quantized],
    changed: dict[str, Tensor],
    scale_dtypes: tuple[torch.dtype, ...],
) -> tuple[dict[Layer, Quantized], dict[str, Tensor]]:
    """The same block with no multipliers: its layers, and other tensors that are not as stored."""
    result, changed = {k: replace(q, columns=None) for k, q in layers.items()}, dict(changed)
    pending = {layer: q.columns.cpu() for layer, q in layers.items() if q.columns is not None}

    def current(name: str) -> Tensor:
        return (changed[name] if name in changed else model.stored(name)).cpu()

    for fold in folds:
        columns, maker = pending.get(fold.readers[0]), fold.maker
        if columns is None or not all(
            k in pending and pending[k].equal(columns) for k in fold.readers
        ):
            continue
        for reader in fold.readers:
            del pending[reader]
        by_row = fold.by_row(columns, model)
        if isinstance(maker, str):
            changed[maker] = _divided_gains(current(maker), fold.offset, by_row, model.stored_dtype)
        else:
            result[maker] = result[maker].rescaled(1 / by_row[:, None], scale_dtypes)
        if bias := fold.bias(model):
            changed[bias] = current(bias).float() / by_row
    if pending:
        raise RuntimeError(f"no fold undoes the balancing of {some(k.name for k in pending)}")
    return result, changed
