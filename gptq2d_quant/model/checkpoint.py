"""A model's files: found locally or on the Hub, and read a tensor at a time."""

import math
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatch
from itertools import groupby
from pathlib import Path
from typing import Any

import huggingface_hub as hub
import torch
import xxhash
from huggingface_hub.errors import GatedRepoError, HFValidationError
from safetensors import SafetensorError, safe_open
from torch import Tensor

from gptq2d_quant.console import progress
from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.files import read_json

_DTYPES = {
    "F64": torch.float64, "F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16,
    "I64": torch.int64, "I32": torch.int32, "I16": torch.int16, "I8": torch.int8,
    "U8": torch.uint8, "BOOL": torch.bool, "F8_E4M3": torch.float8_e4m3fn,
}  # fmt: skip
# In order of preference. Pickles are opened with `weights_only`.
_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_NOT_SIDE_FILES = [
    "*.safetensors", "*.bin", "*.pt", "*.pth", "*.ckpt", "*.h5", "*.msgpack", "*.ot", "*.gguf",
    "*.onnx", "*.onnx_data", "*.tflite", "*.mlmodel", "*.npz", "*.pkl", "*.index.json", ".*",
]  # fmt: skip
_TEMPLATES = "additional_chat_templates"


@dataclass(frozen=True)
class Header:
    file: str
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Checkpoint:
    """The config and tensor headers of a model. Weights are fetched only when first read."""

    def __init__(self, name: str, revision: str | None = None) -> None:
        self.name = name
        self.on_hub = not Path(name).is_dir()
        self.folder = _download_side_files(name, revision) if self.on_hub else Path(name)
        if not (self.folder / "config.json").is_file():
            if (self.folder / "adapter_config.json").is_file():
                raise UserError(f"{name} is an adapter; merge it into its base model first")
            raise UserError(f"{name} has no config.json, so it is not a complete model folder")
        self.config = read_json(self.folder / "config.json")
        self.headers: dict[str, Header] = {}
        for file in self._weight_files():
            self.headers.update(self._read_headers(file))

    def side_files(self) -> list[Path]:
        """Tokenizer files, chat templates, licences and the like."""
        paths = [*self.folder.iterdir(), *self.folder.glob(f"{_TEMPLATES}/*")]
        return sorted(
            path
            for path in paths
            if path.is_file() and not any(fnmatch(path.name, skip) for skip in _NOT_SIDE_FILES)
        )

    def read(self, keys: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        """Copies of the tensors. A file is mapped only briefly, so it never stays resident."""
        for file, group in groupby(keys, lambda key: self.headers[key].file):
            pending = list(group)
            while pending:
                budget, tensors = 64 << 20, []
                if file.endswith(".bin"):
                    state = self._unpickle(file)
                    tensors, pending = [(key, state[key].clone()) for key in pending], []
                    del state
                else:
                    with safe_open(self._path(file), "pt") as shard:
                        while pending and budget > 0:
                            key = pending.pop(0)
                            budget -= self.headers[key].size
                            tensors.append((key, shard.get_tensor(key).clone()))
                    del shard
                while tensors:
                    yield tensors.pop(0)

    def fingerprint(self) -> str:
        """A hash of every weight. The same pass refuses NaN and infinity."""
        digests = []
        tensors = self.read(list(self.headers))
        for key, tensor in progress(tensors, "Checking weights", "tensor", len(self.headers)):
            if tensor.is_floating_point() and tensor.numel() and tensor.itemsize > 1:
                extremes = torch.stack(tensor.aminmax())
                # Some old checkpoints store attention masks, which hold −inf on purpose.
                if extremes.isnan().any() or (extremes.isinf().any() and key.endswith("weight")):
                    raise UserError(f"{self.name}: tensor {key} holds NaN or infinity")
            data = tensor.contiguous().view(-1).view(torch.uint8).numpy()
            digests.append(f"{key} {xxhash.xxh3_128_hexdigest(data.data)}")
        return xxhash.xxh3_128_hexdigest("\n".join(sorted(digests)).encode())

    def _weight_files(self) -> list[str]:
        for single in _WEIGHT_FILES:
            if self._exists(single):
                return [single]
            if self._exists(index := f"{single}.index.json"):
                files = sorted(set(read_json(self._path(index)).get("weight_map", {}).values()))
                for file in files:
                    if not self.on_hub and not self._exists(file):
                        raise UserError(f"{self.name}: the shard {file} is missing")
                return files
        raise UserError(f"{self.name} has no weights: no {' or '.join(_WEIGHT_FILES)}")

    def _exists(self, file: str) -> bool:
        if (self.folder / file).is_file() or not self.on_hub:
            return (self.folder / file).is_file()
        try:
            return hub.file_exists(self.name, file, revision=self.folder.name)
        except Exception:  # offline: what is not cached does not exist
            return False

    def _path(self, file: str) -> Path:
        if self.on_hub and not (self.folder / file).is_file():
            try:
                return Path(hub.hf_hub_download(self.name, file, revision=self.folder.name))
            except Exception as error:
                raise _hub_error(self.name, error) from error
        return self.folder / file

    def _unpickle(self, file: str) -> dict[str, Tensor]:
        path = self._path(file)
        try:
            zipped = path.open("rb").read(2) == b"PK"  # only that layout can be mapped
            return torch.load(path, "cpu", weights_only=True, mmap=zipped)
        except (pickle.UnpicklingError, RuntimeError, EOFError) as error:
            raise UserError(f"{self.name}: {file} is damaged or holds more than tensors") from error

    def _read_headers(self, file: str) -> dict[str, Header]:
        if file.endswith(".bin"):
            state = self._unpickle(file)
            return {key: Header(file, tuple(t.shape), t.dtype) for key, t in state.items()}
        entries = self._remote_headers(file) if not (self.folder / file).is_file() else None
        if entries is None:
            try:
                with safe_open(self._path(file), "pt") as shard:
                    parts = {key: shard.get_slice(key) for key in shard.offset_keys()}
                    entries = {k: (part.get_shape(), part.get_dtype()) for k, part in parts.items()}
            except SafetensorError as error:
                raise UserError(f"{self.name}: {file} is damaged: {first_line(error)}") from error
        for key, (_, dtype) in entries.items():
            if dtype not in _DTYPES:
                raise UserError(f"{self.name}: tensor {key} has the unsupported dtype {dtype}")
        return {k: Header(file, tuple(shape), _DTYPES[d]) for k, (shape, d) in entries.items()}

    def _remote_headers(self, file: str) -> dict[str, Any] | None:
        try:
            found = hub.parse_safetensors_file_metadata(self.name, file, revision=self.folder.name)
        except Exception:  # a mirror without range requests: the caller downloads the file
            return None
        tensors = sorted(found.tensors.items(), key=lambda item: item[1].data_offsets)
        return {key: (info.shape, info.dtype) for key, info in tensors}


def _download_side_files(name: str, revision: str | None) -> Path:
    if Path(name).exists():
        raise UserError(f"{name} is a file; give the model's folder")
    try:
        skipped = [*_NOT_SIDE_FILES, f"[!{_TEMPLATES[0]}]*/*"]
        return Path(hub.snapshot_download(name, revision=revision, ignore_patterns=skipped))
    except Exception as error:
        raise _hub_error(name, error) from error


def _hub_error(name: str, error: Exception) -> UserError:
    if isinstance(error, GatedRepoError):
        return UserError(f"{name} is gated: accept its terms on the Hub and run `hf auth login`")
    if isinstance(error, HFValidationError):
        return UserError(f"no model folder {name}")
    return UserError(
        f"{name} is not a folder, and the Hub did not serve it (misspelt, private, gated or "
        f"offline?): {first_line(error)}"
    )
