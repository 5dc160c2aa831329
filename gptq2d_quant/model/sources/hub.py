"""A model on the Hub. Its weights are downloaded when the first of them is read."""

import glob
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import huggingface_hub as hub
from huggingface_hub.errors import (
    GatedRepoError,
    HFValidationError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)
from torch import Tensor

from gptq2d_quant.errors import UserError, first_line
from gptq2d_quant.model.sources.base import Header, WeightSource, register
from gptq2d_quant.model.sources.folder import Folder, refuse_tokenizer
from gptq2d_quant.model.sources.side_files import choose_side_files
from gptq2d_quant.model.sources.weight_files import header_of, pickled_headers

_DESCRIPTIONS = (
    "model.safetensors.index.json", "pytorch_model.bin.index.json", "adapter_config.json",
    "hf_quant_config.json", "quantize_config.json",
)  # fmt: skip


@register
class HubModel(Folder):
    """`folder` is the snapshot in the Hub's cache, and its name is the commit."""

    on_hub = True

    def __init__(self, name: str, revision: str | None) -> None:
        self.name = name
        self._sizes: dict[str, int] = {}  # of the Hub's files; empty when only the cache answers
        self._unreachable: Exception | None = None
        self._absent: list[str] = []
        super().__init__(name, self._snapshot(revision))

    @classmethod
    def open(cls, model: Any, revision: str | None, tokenizer: Any) -> WeightSource | None:
        if not isinstance(model, (str, os.PathLike)) or os.path.exists(model):
            return None
        refuse_tokenizer(tokenizer)
        return cls(str(model), revision)

    @property
    def download_size(self) -> int:
        return sum(self._sizes[file] for file in self._absent)

    def read(self, keys: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        if self._absent:
            self._download(self._absent, self.folder.name)
            for file in self._absent:
                self._headers_on_disk(file)
            self._absent = []
        yield from super().read(keys)

    def _snapshot(self, revision: str | None) -> Path:
        with self._explained():
            try:
                info = hub.model_info(self.name, revision=revision, files_metadata=True)
            except (HFValidationError, RevisionNotFoundError):
                raise
            except Exception as error:  # offline, or no longer allowed: the cache may serve
                cached = hub.try_to_load_from_cache(self.name, "config.json", revision=revision)
                if not isinstance(cached, str):
                    raise
                self._unreachable = error
                return Path(cached).parent
        self._sizes = {file.rfilename: file.size or 0 for file in info.siblings or ()}
        wanted = [*choose_side_files(self._sizes), *filter(self._sizes.__contains__, _DESCRIPTIONS)]
        # By the user's own revision, so that the cache learns which commit that is.
        return self._download(wanted, revision)

    def _download(self, files: list[str], revision: str | None) -> Path:
        patterns = [glob.escape(file) for file in files]
        with self._explained():
            return Path(
                hub.snapshot_download(self.name, revision=revision, allow_patterns=patterns)
            )

    def _has(self, file: str) -> bool:
        return file in self._sizes or super()._has(file)

    def _weight_files(self) -> list[str]:
        try:
            return super()._weight_files()
        except UserError as error:
            if self._unreachable is None:
                raise
            raise UserError(
                f"{self.name}: its weights are not all in the cache, and the Hub did not answer: "
                f"{first_line(self._unreachable)}"
            ) from error

    def _all_headers(self) -> Iterable[dict[str, Header]]:
        absent = [file for file in self._files if not (self.folder / file).is_file()]
        with ThreadPoolExecutor(8) as pool:
            remote = dict(zip(absent, pool.map(self._remote_headers, absent), strict=True))
        if unread := [file for file in absent if remote[file] is None]:
            self._download(unread, self.folder.name)
        self._absent = [file for file in absent if file not in unread]
        return [remote.get(file) or self._headers_on_disk(file) for file in self._files]

    def _remote_headers(self, file: str) -> dict[str, Header] | None:
        commit = self.folder.name
        try:
            if file.endswith(".bin"):
                path = f"{self.name}@{commit}/{file}"
                with hub.HfFileSystem().open(path, "rb", block_size=1 << 16) as stream:
                    zipped = stream.read(2) == b"PK"  # the older layout has no table of contents
                    stream.seek(0)
                    return pickled_headers(stream, file) if zipped else None
            found = hub.parse_safetensors_file_metadata(self.name, file, revision=commit)
        except Exception:  # a mirror without range requests: the caller downloads the file
            return None
        tensors = sorted(found.tensors.items(), key=lambda item: item[1].data_offsets)
        return {key: header_of(file, key, info.shape, info.dtype) for key, info in tensors}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        name = self.name
        try:
            yield
        except GatedRepoError as error:
            raise UserError(
                f"{name} is gated: accept its terms on the Hub and run `hf auth login`"
            ) from error
        except HFValidationError as error:
            raise UserError(f"no model folder {name}") from error
        except Exception as error:
            if self._sizes and not isinstance(error, RepositoryNotFoundError):
                raise UserError(f"downloading {name} failed: {first_line(error)}") from error
            raise UserError(
                f"{name} is not a folder, and the Hub did not serve it (misspelt, private, gated "
                f"or offline?): {first_line(error)}"
            ) from error
