"""Matrix products at a known precision, whatever the caller's global settings."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch


@contextmanager
def _precision(on_gpu: bool, reduced: bool) -> Iterator[None]:
    backend: Any = torch.backends.cuda.matmul
    if torch.__version__ >= "2.9":
        if not on_gpu:
            backend = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
        name = "fp32_precision"
        value: Any = ("tf32" if on_gpu else "bf16") if reduced else "ieee"
    else:
        name, value = "allow_tf32", reduced
    before = getattr(backend, name)
    setattr(backend, name, value)
    try:
        with torch.autocast("cuda" if on_gpu else "cpu", enabled=False):
            yield
    finally:
        setattr(backend, name, before)


def _has_matrix_units() -> bool:
    return getattr(torch.cpu, "_is_amx_tile_supported", lambda: True)()


@cache
def _onednn_is_better() -> bool:
    """Whether this processor is faster, and still exact, when it is allowed less than float32.

    Allowing less sends products to oneDNN, which rounds operands only where there are matrix
    units. It picks instructions by what a processor can do and MKL by who made it, so on AMD
    processors it is up to twice as fast. On Intel's it is slower, above all inside attention.
    """
    info = Path("/proc/cpuinfo")
    intel = "GenuineIntel" in (info.read_text() if info.exists() else platform.processor())
    if intel or torch.backends.cpu.get_cpu_capability() != "AVX512" or _has_matrix_units():
        return False
    all_bits = torch.full((128, 128), 1 + 2.0**-23, dtype=torch.float32, device="cpu")
    with _precision(on_gpu=False, reduced=True):
        return (all_bits @ torch.eye(128).to(all_bits)).equal(all_bits)


def multiplies_bytes(device: torch.device) -> bool:
    """Whether this is a processor with instructions for 8-bit matrix products."""
    supported = getattr(torch.cpu, "_is_vnni_supported", lambda: False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and supported()  # type: ignore[no-untyped-call]


def float32_products(device: torch.device, reduced: bool = False) -> Any:
    """A context in which float32 products are true float32, or may round operands if `reduced`.

    Sums are float32 either way.
    """
    if device.type == "cuda":
        return _precision(True, reduced)
    return _precision(False, (reduced and _has_matrix_units()) or _onednn_is_better())
