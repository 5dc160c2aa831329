"""Writing the checkpoint, a shard at a time, under the names that the original uses."""

import shutil
from collections import defaultdict
from pathlib import Path

from safetensors import safe_open
from torch import Tensor

from gptq2d_quant.files import atomic, write_json, write_tensors
from gptq2d_quant.formats.base import Format, Schemes
from gptq2d_quant.formats.folding import fold_in
from gptq2d_quant.model.folds import Fold
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.rounding.layer import Quantized
from gptq2d_quant.tensors import dtype_name

_SHARD = 256 << 20  # bytes of carried-over tensors that are held at once
ORIGINAL_CARD = "README.original.md"


def carried_keys(model: StreamedModel, layers: list[Layer]) -> dict[int | None, list[str]]:
    """The stored tensors that pass through unchanged, by block."""
    blocks = {key: model.block_of(name) for name, keys in model.sources.items() for key, _ in keys}
    parameters = {layer.parameter for layer in layers}
    replaced = {key for parameter in parameters for key, _ in model.sources[parameter]}
    carried: dict[int | None, list[str]] = defaultdict(list)
    for key in model.source.headers:
        if key not in replaced:
            carried[blocks.get(key)].append(key)
    return carried


class Writer:
    """One shard for each block, then the tensors outside the blocks."""

    def __init__(
        self,
        folder: Path,
        model: StreamedModel,
        format: Format,
        layers: list[Layer],
        folds: tuple[Fold, ...],
    ) -> None:
        self.folder, self.model, self.format, self.folds = folder, model, format, folds
        self.carried = carried_keys(model, layers)
        self.rest: list[list[str]] = []
        room = 0
        for key in self.carried[None]:
            size = model.source.headers[key].size
            if size > room or not self.rest:
                self.rest.append([])
                room = _SHARD
            self.rest[-1].append(key)
            room -= size
        self.count = len(model.blocks) + len(self.rest)

    def shard(self, index: int) -> Path:
        return self.folder / f"model-{index + 1:05d}-of-{self.count:05d}.safetensors"

    def write_block(
        self, block: int, layers: dict[Layer, Quantized], tuned: dict[str, Tensor]
    ) -> None:
        """`tuned` replaces other tensors of the block, by their names in the model."""
        scale_dtypes = self.format.scale_dtypes(self.model.stored_dtype)
        layers, tuned = fold_in(self.model, self.folds, layers, tuned, scale_dtypes)
        tensors = dict(self.model.source.read(self.carried[block]))
        for name, value in tuned.items():
            key = self.model.sources[name][0][0]
            tensors[key] = value.to(tensors[key])
        for layer, quantized in layers.items():
            parts = self.format.tensors(layer, quantized, self.model.stored_dtype)
            tensors |= {f"{layer.stored}.{part}": tensor for part, tensor in parts.items()}
        write_tensors(self.shard(block), tensors)

    def finish(self, schemes: Schemes) -> int:
        """Write everything that is not a block's shard. Returns the size of all tensors' files."""
        checkpoint = self.model.source
        for index, keys in enumerate(self.rest, len(self.model.blocks)):
            if not self.shard(index).exists():
                write_tensors(self.shard(index), dict(checkpoint.read(keys)))
        shards = [self.shard(index) for index in range(self.count)]
        places: dict[str, str] = {}
        for path in shards:
            with safe_open(path, "pt") as shard:
                places |= dict.fromkeys(shard.keys(), path.name)
        size = sum(path.stat().st_size for path in shards)
        index_file = {"metadata": {"total_size": size}, "weight_map": dict(sorted(places.items()))}
        write_json(self.folder / "model.safetensors.index.json", index_file)

        for path in checkpoint.side_files():
            name = str(path.relative_to(checkpoint.folder))
            if name not in ("report.json", "quantize_config.json"):  # of an earlier quantization
                with atomic(self.folder / (ORIGINAL_CARD if name == "README.md" else name)) as copy:
                    shutil.copyfile(path, copy)
        config = {k: v for k, v in checkpoint.config.items() if k != "_name_or_path"}
        if not config.get("dtype") and not config.get("torch_dtype"):
            # Otherwise loaders guess it from the first tensor that they meet.
            config["dtype"] = dtype_name(self.model.stored_dtype)
        if settings := self.format.config(self.model, schemes):
            config["quantization_config"] = settings
            if settings["quant_method"] == "gptq":
                write_json(self.folder / "quantize_config.json", settings)
        write_json(self.folder / "config.json", config)
        return size
