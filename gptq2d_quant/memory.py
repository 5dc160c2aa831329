"""Keeping the allocators from slowing a run down, inflating it or ending it."""

import ctypes
import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from gptq2d_quant.errors import UserError

Result = TypeVar("Result")
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
KEPT = 256 << 20  # the most freed memory that is held for reuse


@cache
def _glibc() -> Any:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None


def keep_freed_memory() -> None:
    """Let freed activations be reused, where glibc would return them and fault them in again.

    That saves about a fifth of a CPU run. It cannot be undone, so only the command line does it.
    """
    if library := _glibc():
        library.mallopt(_MMAP_THRESHOLD, 32 << 20)
        library.mallopt(_TRIM_THRESHOLD, KEPT)


def release_freed_memory() -> None:
    if library := _glibc():
        library.malloc_trim(0)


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
