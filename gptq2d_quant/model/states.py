"""Hidden states and gradients of many windows: on the device, in RAM, or in files.

A state has one row a token, in window order. Its file holds those rows and then a checksum for each
window. Of the states that are held in memory, a few go to files as well, for a killed run.
"""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
import xxhash
from torch import Tensor

from gptq2d_quant.console import log
from gptq2d_quant.files import atomic

HIDDEN, GRADIENT = "hidden", "gradient"
SAVE_EVERY = 8  # boundaries, for states that are held in memory
_SUFFIX = ".v2"  # files without it are the first release's, and hold rows alone
_SUM = 8  # bytes of a checksum
_QUEUE = 2  # batches that may wait for the disk
_FLUSH = 32 << 20  # bytes
_SECTOR = 256  # this many zero bytes in a row are damage, in a file without checksums

Key = tuple[str, int]  # kind, boundary


def _bytes(tensor: Tensor) -> Any:
    return tensor.view(-1).view(torch.uint8).numpy()


def _checksums(data: Any, windows: range) -> bytes:
    """For windows of one length. Each sum depends on its window's place too."""
    rows = zip(windows, data.reshape(len(windows), -1), strict=True)
    return b"".join(xxhash.xxh3_64_digest(row.data, window) for window, row in rows)


def host_size(size: int, device: torch.device) -> int:
    """The RAM that a state of `size` bytes takes. Pinned memory comes in powers of two."""
    return 1 << (size - 1).bit_length() if device.type == "cuda" else size


class States:
    def __init__(
        self,
        folder: Path,
        example: Tensor,
        lengths: list[int],
        slots: int,
        memory: int = 0,
        device_memory: int = 0,
    ) -> None:
        """`example` is one token's state, and `lengths` are the windows'.

        States take up to `device_memory` bytes on the device, then `memory` bytes of RAM, and then
        up to `slots` files.
        """
        self.folder, self.example, self.slots = folder, example, slots
        self._starts = list(accumulate(lengths, initial=0))
        self._singles = [range(k, k + 1) for k in range(len(lengths))]
        self._row = example.numel() * example.itemsize
        self._size = self._starts[-1] * self._row
        self._pinned = example.device.type == "cuda"
        size = max(self._size, 1)
        on_host = host_size(size, example.device)
        self._room = {"device": max(device_memory, 0) // size, "host": max(memory, 0) // on_host}
        self._held: dict[Key, tuple[str, Tensor]] = {}
        self._copies: set[Key] = set()  # files that were written only in case of a kill

    @property
    def capacity(self) -> int:
        """How many states may exist together."""
        return self.slots + sum(self._room.values())

    @property
    def uses_device(self) -> bool:
        return self._room["device"] > 0

    def leave_device(self) -> None:
        """Move the device's states to RAM or to files, even if those then exceed their slots."""
        self._room["device"] = 0
        for key in [key for key, (place, _) in self._held.items() if place == "device"]:
            whole = self._held[key][1]
            self.write(*key, ((one, self._rows(whole, one)) for one in self._singles))

    def saved(self, kind: str) -> set[int]:
        return self.filed(kind) | {boundary for which, boundary in self._held if which == kind}

    def filed(self, kind: str) -> set[int]:
        """Those that a kill would leave."""
        return {boundary for which, boundary in self._files if which == kind}

    def write(self, kind: str, boundary: int, batches: Iterable[tuple[range, Tensor]]) -> None:
        """`batches` are consecutive windows of one length, with their states."""
        key = (kind, boundary)
        self._held.pop(key, None)
        place = self._free_place(kind)
        due = not boundary % SAVE_EVERY and key not in self._files
        if due or not place:
            due = self._make_slot(key)
        if place and due:
            self._copies.add(key)
        with ExitStack() as stack:
            whole = self._empty([self._starts[-1]], place) if place else None
            append = stack.enter_context(self._filing(key)) if due or not place else None
            for windows, batch in batches:
                if whole is not None:
                    self._rows(whole, windows).copy_(batch.detach(), non_blocking=True)
                if append:
                    append(windows, self._empty(batch.shape[:2], "host").copy_(batch.detach()))
        if place and whole is not None:
            self._held[key] = (place, whole)

    def read(self, kind: str, boundary: int, windows: range) -> Tensor:
        """The result is not to be changed in place."""
        return next(self.stream(kind, boundary, [windows]))

    def stream(self, kind: str, boundary: int, batches: list[range]) -> Iterator[Tensor]:
        """Each batch in turn. From a file, the next is read while the caller works on this one."""
        device = self.example.device
        if held := self._held.get((kind, boundary)):
            for windows in batches:
                yield self._rows(held[1], windows).detach().to(device, non_blocking=True)
            return
        path, pending = self._files[kind, boundary], deque[tuple[Future[bool], Tensor]]()
        with open(path, "rb") as file, ThreadPoolExecutor(1) as reader:
            for windows in [*batches, range(0)]:  # the last round only takes what was read
                if windows:
                    batch = self._empty(self._shape(windows), "host")
                    pending.append((reader.submit(self._fill, file, windows, _bytes(batch)), batch))
                if len(pending) > bool(windows):
                    intact, batch = pending.popleft()
                    if not intact.result():
                        raise OSError(f"{path} was damaged; the same command makes it again")
                    yield batch.to(device, non_blocking=True)

    def drop(self, kind: str, boundaries: Iterable[int], but_file: int | None = None) -> None:
        for boundary in list(boundaries):
            self._held.pop((kind, boundary), None)
            if boundary != but_file and (path := self._files.pop((kind, boundary), None)):
                path.unlink(missing_ok=True)

    def _make_slot(self, key: Key) -> bool:
        """Whether there is room for its file, once the copy that saves least work is given up."""
        self._copies = (self._copies - {key}) & self._files.keys()
        if self._copies and len(self._files) >= self.slots:
            cheapest = min(self._copies, key=lambda copy: (copy[0] == GRADIENT, copy[1]))
            self._files.pop(cheapest).unlink(missing_ok=True)
        return len(self._files) < self.slots

    def _free_place(self, kind: str) -> str | None:
        # Every block reads a gradient and writes another, so room for two is kept.
        hidden = sum(which == HIDDEN for which, _ in self._held)
        if kind == HIDDEN and hidden >= max(2, sum(self._room.values()) - 2):
            return None
        taken = [place for place, _ in self._held.values()]
        return next((p for p, room in self._room.items() if taken.count(p) < room), None)

    def _empty(self, shape: Iterable[int], place: str) -> Tensor:
        size, example = (*shape, *self.example.shape), self.example
        if place == "device":
            return example.new_empty(size)
        return torch.empty(size, dtype=example.dtype, device="cpu", pin_memory=self._pinned)

    def _shape(self, windows: range) -> tuple[int, int]:
        return len(windows), self._starts[windows.start + 1] - self._starts[windows.start]

    def _rows(self, whole: Tensor, windows: range) -> Tensor:
        rows = whole[self._starts[windows.start] : self._starts[windows.stop]]
        return rows.unflatten(0, self._shape(windows))

    @contextmanager
    def _filing(self, key: Key) -> Iterator[Any]:
        """Give a function that takes batches. The disk works while the next ones are computed."""
        path = self.folder / f"{key[1]}.{key[0]}{_SUFFIX}"
        sums, pending, flushed = bytearray(), deque[Future[None]](), 0
        with atomic(path) as partial, open(partial, "wb") as file, ThreadPoolExecutor(1) as writer:

            def write(windows: range, data: Any) -> None:
                nonlocal flushed
                file.write(data.data)
                sums.extend(_checksums(data, windows))
                if file.tell() > flushed + _FLUSH:
                    flushed = file.tell()
                    os.fsync(file.fileno())

            def append(windows: range, batch: Tensor) -> None:
                pending.append(writer.submit(write, windows, _bytes(batch)))
                if len(pending) > _QUEUE:
                    pending.popleft().result()

            yield append
            for written in pending:
                written.result()
            file.write(sums)
        if (earlier := self._files.get(key, path)) != path:
            earlier.unlink(missing_ok=True)
        self._files[key] = path

    def _fill(self, file: BinaryIO, windows: range, data: Any) -> bool:
        """Read into `data`. Returns whether that is what was written."""
        file.seek(self._starts[windows.start] * self._row)
        if file.readinto(data.data) != len(data):  # type: ignore[attr-defined]
            return False
        if not file.name.endswith(_SUFFIX):
            return bool(data[: len(data) // _SECTOR * _SECTOR].reshape(-1, _SECTOR).any(1).all())
        file.seek(self._size + _SUM * windows.start)
        return file.read(_SUM * len(windows)) == _checksums(data, windows)

    def _is_intact(self, path: Path) -> bool:
        count = len(self._singles)
        if path.stat().st_size != self._size + _SUM * count * (path.suffix == _SUFFIX):
            return False
        with open(path, "rb") as file:
            return all(
                self._fill(file, one, np.empty(self._shape(one)[1] * self._row, np.uint8))
                for one in self._singles
            )

    @cached_property
    def _files(self) -> dict[Key, Path]:
        """What an earlier attempt left, checked once."""
        files: dict[Key, Path] = {}
        for kind in (HIDDEN, GRADIENT):
            for path in (*self.folder.glob(f"*.{kind}{_SUFFIX}"), *self.folder.glob(f"*.{kind}")):
                key = (kind, int(path.name.partition(".")[0]))
                if key not in files and self._is_intact(path):
                    files[key] = path
                    continue
                if key not in files:
                    log.warning("%s was damaged, and will be made again.", path)
                path.unlink()
        return files
