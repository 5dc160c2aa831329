"""Running out of device memory: going on if that is possible, and else saying what helps."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch

from gptq2d_quant.errors import UserError

Result = TypeVar("Result")


def retried(step: Callable[..., Result], *arguments: Any) -> Result:
    """Run `step`, and once more with the allocator's cache emptied if the device is full."""
    with suppress(torch.OutOfMemoryError):
        return step(*arguments)
    gc.collect()
    torch.cuda.empty_cache()
    return step(*arguments)


@contextmanager
def explaining_shortage() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise UserError(
            "out of device memory; the same command with a lower --memory-budget resumes, and "
            "holds fewer factors and hidden states there"
        ) from error
