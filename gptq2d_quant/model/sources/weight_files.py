"""Reading safetensors and PyTorch files.

safetensors' own reader maps the whole file, which fails for a shard larger than RAM. Plain reads
do not, and they let other threads run.
"""

import json
import pickle
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor

from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.model.sources.base import Header

_DTYPES = {
    "F64": torch.float64, "F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16,
    "I64": torch.int64, "I32": torch.int32, "I16": torch.int16, "I8": torch.int8,
    "U64": torch.uint64, "U32": torch.uint32, "U16": torch.uint16, "U8": torch.uint8,
    "BOOL": torch.bool, "F8_E4M3": torch.float8_e4m3fn, "F8_E5M2": torch.float8_e5m2,
    "F8_E4M3FNUZ": torch.float8_e4m3fnuz, "F8_E8M0": torch.float8_e8m0fnu,
}  # fmt: skip
_LONGEST_HEADER = 100_000_000  # the format's limit


def header_of(file: str, key: str, shape: Iterable[int], dtype: str) -> Header:
    if dtype not in _DTYPES:
        raise UserError(f"{file}: tensor {key} has the unsupported dtype {dtype}")
    return Header(file, tuple(shape), _DTYPES[dtype])


def read_layout(path: Path, file: str) -> dict[str, tuple[Header, int]]:
    """Each tensor of a safetensors file, in storage order, and the byte at which it starts."""
    with path.open("rb") as stream:
        start = stream.read(8)
        if start == b"version ":
            raise UserError(f"{path} is a Git LFS pointer, not the weights; run `git lfs pull`")
        length = int.from_bytes(start, "little")
        text = stream.read(length) if length < _LONGEST_HEADER else b""
    layout, position = {}, 8 + length
    try:
        entries = json.loads(text)
        entries.pop("__metadata__", None)
        for key, entry in sorted(entries.items(), key=lambda item: item[1]["data_offsets"]):
            header = header_of(file, key, entry["shape"], entry["dtype"])
            first = position - 8 - length
            if entry["data_offsets"] != [first, first + header.size]:
                raise ValueError(f"tensor {key} is misplaced")
            layout[key] = header, position
            position += header.size
        if position != path.stat().st_size:
            raise ValueError(f"it has {path.stat().st_size:,} bytes instead of {position:,}")
    except UserError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{path} is damaged: {first_line(error)}") from error
    return layout


def read_tensor(stream: Any, header: Header, position: int) -> Tensor:
    data = torch.empty(header.size, dtype=torch.uint8, device="cpu")
    stream.seek(position)
    if stream.readinto(data.numpy()) != header.size:
        raise UserError(f"{stream.name} was cut short while it was being read")
    if not header.size:
        return torch.empty(header.shape, dtype=header.dtype)
    return data.view(header.dtype).view(header.shape)


def unpickle(path: Path) -> dict[str, Tensor]:
    with path.open("rb") as stream:
        zipped = stream.read(2) == b"PK"  # only that layout can be mapped
    return _load(path, str(path), "cpu", zipped)


def pickled_headers(stream: BinaryIO, file: str) -> dict[str, Header]:
    """From a zipped file, this reads the table of contents alone."""
    state = _load(stream, file, "meta", False)
    return {key: Header(file, tuple(t.shape), t.dtype) for key, t in state.items()}


def _load(source: Path | BinaryIO, name: str, device: str, mmap: bool) -> dict[str, Tensor]:
    problem = UserError(f"{name} is damaged or holds more than tensors")
    try:
        state = torch.load(source, device, weights_only=True, mmap=mmap)
    except (pickle.UnpicklingError, RuntimeError, EOFError) as error:
        raise problem from error
    if not isinstance(state, dict) or not all(isinstance(t, Tensor) for t in state.values()):
        raise problem
    return state
