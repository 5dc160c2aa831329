"""Hidden states and gradients of many windows, one file a boundary.

They always live in files: that is what a killed run resumes from, and the operating system keeps
them in whatever memory is spare. A file holds raw rows, one a token, in window order.
"""

import os
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

from gptq2d_quant.files import atomic

_FLUSH = 32 << 20  # bytes


class States:
    def __init__(self, folder: Path, example: Tensor) -> None:
        """`example` is one token's state, and gives the shape, dtype and device."""
        self.folder, self.example = folder, example
        self.row_size = example.numel() * example.itemsize

    def saved(self, kind: str) -> set[int]:
        return {int(path.stem) for path in self.folder.glob(f"*.{kind}")}

    def write(self, kind: str, boundary: int, batches: Iterable[Tensor]) -> None:
        with (
            atomic(self._path(kind, boundary)) as path,
            open(path, "wb") as file,
            ThreadPoolExecutor(1) as flusher,  # the disk works while the next batches are computed
        ):
            flushes: list[Future[None]] = []
            for batch in batches:
                rows = batch.detach().to("cpu", self.example.dtype).contiguous()
                file.write(rows.view(torch.uint8).numpy().data)
                if file.tell() > (len(flushes) + 1) * _FLUSH:
                    flushes.append(flusher.submit(os.fsync, file.fileno()))
            for flush in flushes:
                flush.result()

    def read(self, kind: str, boundary: int, first_token: int, shape: torch.Size) -> Tensor:
        batch = torch.empty(*shape, *self.example.shape, dtype=self.example.dtype)
        with open(self._path(kind, boundary), "rb") as file:
            file.seek(first_token * self.row_size)
            if file.readinto(batch.view(torch.uint8).numpy().data) != batch.nbytes:
                raise OSError(f"{file.name} was cut short; delete it and run again")
            if hasattr(os, "posix_fadvise"):  # the next batch is likely to follow
                os.posix_fadvise(file.fileno(), file.tell(), batch.nbytes, os.POSIX_FADV_WILLNEED)
        return batch.to(self.example.device)

    def drop(self, kind: str, boundaries: Iterable[int]) -> None:
        for boundary in boundaries:
            self._path(kind, boundary).unlink(missing_ok=True)

    def _path(self, kind: str, boundary: int) -> Path:
        return self.folder / f"{boundary}.{kind}"
