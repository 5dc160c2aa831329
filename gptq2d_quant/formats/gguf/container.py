"""GGUF files: writing one or several shards, and opening any tool's."""

import math
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
from gguf import GGMLQuantizationType, GGUFValue, GGUFValueType
from torch import Tensor

from gptq2d_quant.console import progress
from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.files import SealedFolder, atomic

Metadata = dict[str, GGUFValue]
DENSE = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
SHARD = re.compile(r"-\d{5}-of-(\d{5})(?=\.gguf$)")
_ARCHITECTURE = "general.architecture"
_ALIGNMENT = gguf.GGUF_DEFAULT_ALIGNMENT


def typed(values: dict[str, Any]) -> Metadata:
    """In the types that llama.cpp insists on: a lone integer is unsigned. None is left out."""
    return {
        key: GGUFValue(v, GGUFValueType.UINT32 if type(v) is int else GGUFValueType.get_type(v))
        for key, v in values.items()
        if v is not None
    }


@dataclass(frozen=True)
class Entry:
    """A tensor in a file's header. Its shape is in torch's order."""

    name: str
    shape: tuple[int, ...]
    type: str

    @property
    def size(self) -> int:
        block, size = gguf.GGML_QUANT_SIZES[GGMLQuantizationType[self.type]]
        return math.prod(self.shape) // block * size

    @property
    def padded_size(self) -> int:
        return self.size + -self.size % _ALIGNMENT


@dataclass(frozen=True)
class Shard:
    name: str
    metadata: Metadata
    entries: list[Entry]

    def size(self) -> int:
        with tempfile.TemporaryDirectory() as folder:
            with self._begun(Path(folder) / "header"):
                pass
            header = (Path(folder) / "header").stat().st_size
        return header + -header % _ALIGNMENT + sum(entry.padded_size for entry in self.entries)

    def write(self, folder: SealedFolder, contents: Callable[[Entry], Tensor]) -> None:
        with atomic(folder.path / self.name) as path, self._begun(path) as writer:
            for entry in progress(self.entries, f"Writing {self.name}", "tensor"):
                writer.write_tensor_data(contents(entry).contiguous().view(torch.uint8).numpy())
        folder.seal(self.name)

    @contextmanager
    def _begun(self, path: Path) -> Iterator[gguf.GGUFWriter]:
        with closing(gguf.GGUFWriter(path, self.metadata[_ARCHITECTURE].value)) as writer:
            for key, item in self.metadata.items():
                if key != _ARCHITECTURE:
                    writer.add_key_value(key, item.value, item.type, item.sub_type)
            for entry in self.entries:
                kind = GGMLQuantizationType[entry.type]
                writer.add_tensor_info(entry.name, entry.shape, np.dtype("f4"), entry.size, kind)
            writer.write_header_to_file()
            writer.write_kv_data_to_file()
            writer.write_ti_data_to_file()
            yield writer


def shards(stem: str, metadata: Metadata, entries: list[Entry], limit: int) -> list[Shard]:
    """Files of at most `limit` bytes, unless one holds a single tensor that is larger."""
    whole = Shard(f"{stem}.gguf", metadata, entries)
    size = whole.size()
    if size <= limit:
        return [whole]
    # No shard's header is longer than the whole file's, with the three keys below.
    room = limit - (size - sum(entry.padded_size for entry in entries)) - 128
    runs: list[list[Entry]] = []
    left = 0
    for entry in entries:
        if entry.padded_size > left:
            runs.append([])
            left = room
        runs[-1].append(entry)
        left -= entry.padded_size
    return [
        Shard(
            f"{stem}-{k + 1:05d}-of-{len(runs):05d}.gguf",
            ({_ARCHITECTURE: metadata[_ARCHITECTURE]} if k else metadata)
            | {
                "split.no": GGUFValue(k, GGUFValueType.UINT16),
                "split.count": GGUFValue(len(runs), GGUFValueType.UINT16),
                "split.tensors.count": GGUFValue(len(entries), GGUFValueType.INT32),
            },
            run,
        )
        for k, run in enumerate(runs)
    ]


def shard_paths(path: Path) -> list[Path]:
    """All the files of the model that `path` is one of."""
    if not (found := SHARD.search(path.name)):
        return [path]
    names = (SHARD.sub(f"-{k + 1:05d}-of-{found[1]}", path.name) for k in range(int(found[1])))
    return [path.with_name(name) for name in names] or [path]


class GgufFile:
    """A model's file, or all the shards that it is one of. Tensors stay on disk."""

    def __init__(self, path: Path) -> None:
        self.path, self.paths = path, shard_paths(path)
        readers = [_open(shard) for shard in self.paths]
        self._fields = readers[0].fields
        self._tensors = {tensor.name: tensor for reader in readers for tensor in reader.tensors}
        self.entries = {
            name: Entry(name, tuple(tensor.shape.tolist()[::-1]), tensor.tensor_type.name)
            for name, tensor in self._tensors.items()
        }
        if _ARCHITECTURE not in self._fields or not self.entries:
            raise UserError(f"{path} holds no model")
        self.architecture: str = self._fields[_ARCHITECTURE].contents()

    def metadata(self) -> Metadata:
        """What describes the model, less what describes these files."""
        return {
            key: GGUFValue(value, *field.types[:2])
            for key, field in self._fields.items()
            if not key.startswith(("GGUF.", "split.", "quantize.", "general.alignment"))
            and (value := field.contents()) != []
        }

    def values(self, name: str) -> Tensor:
        """In float32, as llama.cpp decodes them."""
        tensor = self._tensors[name]
        try:
            values = gguf.quants.dequantize(tensor.data, tensor.tensor_type)
        except NotImplementedError as error:
            kind = tensor.tensor_type.name
            raise UserError(f"{self.path}: the gguf package cannot decode {kind}") from error
        return torch.from_numpy(np.require(values, requirements="W")).view(self.entries[name].shape)


def _open(path: Path) -> gguf.GGUFReader:
    if not path.is_file():
        raise UserError(f"no such GGUF file: {path}")
    try:
        reader = gguf.GGUFReader(path)
    except (ValueError, IndexError, KeyError, OverflowError) as error:
        raise UserError(f"{path} is not a whole GGUF file: {first_line(error)}") from error
    if reader.byte_order != "I":
        raise UserError(f"{path} is for machines of the other byte order")
    return reader
