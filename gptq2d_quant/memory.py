"""Keeping the C allocator from slowing a run down or inflating it."""

import ctypes
import sys
from functools import cache
from typing import Any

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
