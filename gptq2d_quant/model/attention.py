"""Causal attention on short windows, for a CPU in float32.

Torch's own kernel works in tiles of 512 keys, so on such windows it skips nothing above the
diagonal, and its small products are slow under oneDNN. Plain products over bands of queries take
about half as long.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from torch.overrides import TorchFunctionMode

_BAND = 128
_LONGEST = 1024  # the probabilities are kept for the backward pass, and grow with the square


def _by_bands(query: Tensor, key: Tensor, value: Tensor, scale: float | None) -> Tensor:
    """Each is [windows, heads, tokens, width]. Query heads that share a key head are stacked."""
    windows, heads, tokens, width = query.shape
    key, value, sharing = key.flatten(0, 1), value.flatten(0, 1), heads // key.shape[1]
    scale, outputs = width**-0.5 if scale is None else scale, []
    for start, band in zip(range(0, tokens, _BAND), query.split(_BAND, 2), strict=True):
        rows = band.shape[2]
        stop, stacked = start + rows, band.reshape(len(key), sharing * rows, width)
        mask = band.new_full((rows, stop), -torch.inf).triu_(start + 1).repeat(sharing, 1)
        weights = torch.baddbmm(mask, stacked, key[:, :stop].mT, alpha=scale).softmax(-1)
        outputs.append((weights @ value[:, :stop]).view(windows, heads, rows, -1).transpose(1, 2))
    return torch.cat(outputs, 1).transpose(1, 2)


class _Banded(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is scaled_dot_product_attention and len(args) == 3 and kwargs.get("is_causal"):
            query, key, value = args
            plain = kwargs.get("attn_mask") is None and not kwargs.get("dropout_p")
            if plain and query.ndim == 4 and query.shape[::2] == key.shape[::2]:
                return _by_bands(query, key, value, kwargs.get("scale"))
        return func(*args, **kwargs)


def fast_attention(ids: Tensor, dtype: torch.dtype) -> AbstractContextManager[Any]:
    """A context for a forward pass over `ids`. It changes nothing where it would not help."""
    helps = ids.is_cpu and dtype == torch.float32 and _BAND < ids.shape[1] <= _LONGEST
    return _Banded() if helps else nullcontext()
