"""Tricks for one kind of processor or C library. None changes a result beyond rounding.

The command line needs some before torch is loaded, so each function imports what it uses.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import platform
import sys
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

KEPT = 256 << 20  # the most freed memory that is held for reuse
BYTE_ROWS = range(512, 1 << 17)  # in one product: fewer gain nothing, and more overflow 32 bits
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_HUGE_PAGE, _MADV_HUGEPAGE = 2 << 20, 14
_SPINS = 10_000  # outlasts Python's pause between two operations, but not a time slice
_PARTS = 16  # runs of rows that threads share out


@cache
def _glibc() -> Any:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None


def tune_process() -> None:
    """Call this before torch is loaded. It cannot be undone, so only the command line does it."""
    # Freed activations are reused, where glibc would return them and fault them in again. That
    # saves about a fifth of a run.
    if library := _glibc():
        library.mallopt(_MMAP_THRESHOLD, 32 << 20)
        library.mallopt(_TRIM_THRESHOLD, KEPT)
    # torch then asks for huge pages, so that large tensors take fewer faults and address lookups.
    if Path("/sys/kernel/mm/transparent_hugepage/enabled").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # An idle OpenMP thread spins for milliseconds. Beside a busy process it then holds the core
    # that the thread it waits for needs, at every small operation.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))


def release_freed_memory() -> None:
    if library := _glibc():
        library.malloc_trim(0)


def on_huge_pages(empty: Tensor) -> Tensor:
    """Ask for them for a new tensor. Faulting in small ones takes longer than filling them."""
    wanted = os.environ.get("THP_MEM_ALLOC_ENABLE") != "0"
    if wanted and empty.is_cpu and empty.nbytes >= 2 * _HUGE_PAGE and (library := _glibc()):
        skipped = -empty.data_ptr() % mmap.PAGESIZE
        start, size = empty.data_ptr() + skipped, empty.nbytes - skipped
        library.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), _MADV_HUGEPAGE)
    return empty


def has_matrix_units() -> bool:
    import torch

    return getattr(torch.cpu, "_is_amx_tile_supported", lambda: True)()


def prefers_onednn() -> bool:
    """Whether oneDNN's float32 products are faster here than MKL's.

    oneDNN picks instructions by what a processor can do and MKL by who made it, so on AMD
    processors it is up to twice as fast. On Intel's it is slower, above all inside attention.
    """
    import torch

    info = Path("/proc/cpuinfo")
    intel = "GenuineIntel" in (info.read_text() if info.exists() else platform.processor())
    return not intel and torch.backends.cpu.get_cpu_capability() == "AVX512"


def multiplies_bytes() -> bool:
    """Whether this processor has instructions for 8-bit matrix products."""
    import torch

    supported = getattr(torch.cpu, "_is_vnni_supported", lambda: False)
    return torch.backends.mkldnn.is_available() and supported()  # type: ignore[no-untyped-call]


@cache
def _byte_kernels() -> tuple[Any, Any]:
    import numpy as np
    from numba import njit, prange

    compiled = njit(parallel=True, cache=True, nogil=True, error_model="numpy")

    @compiled
    def find_sizes(rows: Any, scales: Any, period: int, sizes: Any) -> None:
        """Without their sign, floats are ordered as their bits are, with NaN above all."""
        for part in prange(_PARTS):
            size = sizes[part]
            for token in range(part * len(rows) // _PARTS, (part + 1) * len(rows) // _PARTS):
                row, scale = rows[token], scales[token]
                for channel in range(len(row) if token % period else 0):
                    bits = np.float32(row[channel] * scale).view(np.int32)
                    size[channel] = max(size[channel], np.int32(bits & 0x7FFFFFFF))

    @compiled
    def round_rows(rows: Any, scales: Any, inverse: Any, codes: Any, few: Any, kept: Any) -> None:
        for token in prange(len(rows)):
            row, scale, code = rows[token], scales[token], codes[token]
            for channel in range(len(row)):
                code[channel] = np.int32(np.rint(row[channel] * scale * inverse[channel]))
            for k in range(len(few)):
                kept[token, k] = row[few[k]] * scale

    return find_sizes, round_rows


def to_bytes(rows: Tensor, scales: Tensor, period: int, few: Tensor) -> tuple[Tensor, ...]:
    """Codes for float32 `rows` times their `scales`, each channel's step, and the channels `few`.

    Every `period`-th row of codes is left as zero. The few are not rounded.
    """
    import torch

    find_sizes, round_rows = _byte_kernels()
    arrays = [tensor.detach().contiguous().numpy() for tensor in (rows, scales)]
    sizes, codes = (
        rows.new_zeros(_PARTS, rows.shape[1]),
        rows.new_empty(rows.shape, dtype=torch.int8),
    )
    find_sizes(*arrays, period, sizes.view(torch.int32).numpy())
    steps = sizes.amax(0).clamp_(min=1e-30) / 127
    kept = rows.new_empty(len(rows), len(few))
    round_rows(*arrays, steps.reciprocal().numpy(), codes.numpy(), few.numpy(), kept.numpy())
    codes[::period] = 0
    return codes, steps, kept
