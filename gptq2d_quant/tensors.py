"""Small questions about tensors."""

import torch
from torch import Tensor


def all_finite(tensor: Tensor) -> bool:
    """Looks at the extremes alone, which takes one pass and no mask of the tensor's size."""
    return not tensor.numel() or bool(torch.stack(tensor.aminmax()).isfinite().all())


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
