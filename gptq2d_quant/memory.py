"""Going on after the device ran out of memory."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from gptq2d_quant.errors import UserError

Result = TypeVar("Result")


def retried(step: Callable[..., Result], *arguments: Any) -> Result:
    """Run `step`, and once more with the allocator's cache emptied if the device is full."""
    import torch

    with suppress(torch.OutOfMemoryError):
        return step(*arguments)
    gc.collect()
    torch.cuda.empty_cache()
    try:
        return step(*arguments)
    except torch.OutOfMemoryError as error:
        raise UserError(
            "out of device memory while rounding; the same command with a lower --memory-budget "
            "resumes, and holds fewer layers' factors at a time"
        ) from error
