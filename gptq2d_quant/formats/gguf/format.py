"""The format: each tensor's type, and the files' names and sizes."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from weakref import WeakKeyDictionary

import gguf
import torch
from torch import Tensor

from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError
from gptq2d_quant.files import SealedFolder
from gptq2d_quant.formats.base import Format, Rounded, Types, Usage
from gptq2d_quant.formats.gguf import mixes
from gptq2d_quant.formats.gguf.container import DENSE, SHARD, Entry, GgufFile, Shard, shards, typed
from gptq2d_quant.formats.gguf.families import built_in_blueprint, built_in_layout, expert_count
from gptq2d_quant.formats.gguf.layout import EMBEDDING, HEAD, Blueprint, Place
from gptq2d_quant.formats.gguf.packers import pack
from gptq2d_quant.formats.gguf.reader import GgufSource
from gptq2d_quant.formats.gguf.template import template_blueprint
from gptq2d_quant.formats.gguf.writer import write_shards
from gptq2d_quant.grids import NumberType, Quantized, Request
from gptq2d_quant.grids.blocks import BLOCK_TYPES
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.sources import WeightSource
from gptq2d_quant.model.streamed import StreamedModel

# Layers that llama.cpp reads in float32.
_NEVER_ROUNDED = re.compile(r"ffn_gate_inp|conv|altup|laurel|per_layer_model_proj|time_mix")
# Matching a template reads every weight, so the outputs of one run share the result.
_BLUEPRINTS: WeakKeyDictionary[StreamedModel, dict[str | None, Blueprint]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Gguf(Format):
    name = "gguf"
    type_names = (*mixes.MIXES, *mixes.ALIASES, *DENSE)
    holds_ends = True

    mix: str | None = None  # None if types come from a file, or are chosen for a size
    types_from: str | None = None
    template: str | None = None
    max_shard_size: int = 45 * 10**9

    def group_sizes(self, type_name: str) -> tuple[int, ...]:
        return ()

    def assign(self, model: StreamedModel, requests: dict[Layer, Request]) -> Types:
        places, wanted = self._matrices(model), self._wanted(model)
        types: Types = {}
        for place in places:
            asked = {_override(requests[k]) if k in requests else "dense" for k in place.layers}
            if len(asked) > 1:
                raise UserError(f"{place.name} holds all of a block's experts, so they need one type")
            name = asked.pop() or wanted[place.name]
            if name in BLOCK_TYPES and (fit := mixes.fitting(name, place.shape[-1])):
                for layer in place.layers:  # of several tensors from one layer, the finest decides
                    options = (BLOCK_TYPES[fit], types.get(layer, BLOCK_TYPES[fit]))
                    types[layer] = max(options, key=lambda type: type.size(layer.shape))
        return types

    def warnings(self, model: StreamedModel, types: Types, layers: list[Layer]) -> list[str]:
        wanted, narrow = self._wanted(model), {}
        for place in self._matrices(model):
            name, width = wanted[place.name], place.shape[-1]
            if name in BLOCK_TYPES and (fit := mixes.fitting(name, width)) != name:
                narrow[f"{name} to {fit or 'dense'} at width {width}"] = None
        fallbacks = [f"As in llama-quantize, widths force fallbacks: {', '.join(narrow)}."]
        return self._blueprint(model).warnings + (fallbacks if narrow else [])

    def fixed(self, model: StreamedModel) -> set[str]:
        return model.empty.keys() - {p.parameter for p in self._blueprint(model).layout.places}

    def fused(self, layers: list[Layer]) -> list[list[Layer]]:
        sets: dict[str, list[Layer]] = {}
        for layer in layers:
            sets.setdefault(layer.family, []).append(layer)
        return list(sets.values())

    def kernels(self, type: NumberType) -> str:
        return "llama.cpp"

    def pack(self, layer: Layer, stack: Quantized, dtype: torch.dtype) -> dict[str, Tensor]:
        return {"weight": pack(stack)}

    def size(self, model: StreamedModel, types: Types) -> int:
        return sum(shard.size() for shard in self._shards(model, types))

    def write(
        self,
        model: StreamedModel,
        types: Types,
        rounded: Callable[[int | None], Rounded],
        folder: SealedFolder,
    ) -> list[str]:
        planned = self._shards(model, types)
        write_shards(model, self._blueprint(model).layout, planned, rounded, folder)
        return [shard.name for shard in planned]

    def entry(self, weight_files: list[str]) -> str:
        return weight_files[0]

    def recognizes(self, name: str) -> bool:
        path = Path(name)
        if path.is_dir():
            return any(path.glob("*.gguf")) and not (path / "config.json").exists()
        return path.suffix.lower() == ".gguf"

    def read(self, name: str, original: WeightSource) -> WeightSource:
        path = Path(name)
        if path.is_dir():
            models = {SHARD.sub("", file.name): file for file in sorted(path.glob("*.gguf"))}
            if len(models) != 1:
                raise UserError(f"{name} holds several GGUF models; name one of {some(models)}")
            (path,) = models.values()
        file, model = GgufFile(path), StreamedModel(original, torch.device("cpu"), "float32")
        layout = self._blueprint(model).layout if self.template else built_in_layout(model)
        return GgufSource(name, file, model, layout)

    def usage(self, types: Types, weight_files: list[str]) -> list[Usage]:
        first = f"NAME/{weight_files[0]}"
        whole = SHARD.sub("", first)
        merge = f"llama-gguf-split --merge {first} {whole}\n" if whole != first else ""
        ollama = f"echo 'FROM ./{whole}' > Modelfile\nollama create my-model\nollama run my-model"
        return [
            Usage("llama.cpp", "bash", f"llama-server -m {first}"),
            Usage("Ollama", "bash", merge + ollama),
        ]

    def _blueprint(self, model: StreamedModel) -> Blueprint:
        made = _BLUEPRINTS.setdefault(model, {})
        if self.template not in made:
            made[self.template] = (
                template_blueprint(model, Path(self.template))
                if self.template
                else built_in_blueprint(model)
            )
        return made[self.template]

    def _matrices(self, model: StreamedModel) -> list[Place]:
        return list(filter(_is_roundable, self._blueprint(model).layout.places))

    @cached_property
    def _copied(self) -> dict[str, Entry]:
        return GgufFile(Path(self.types_from)).entries if self.types_from else {}

    def _wanted(self, model: StreamedModel) -> dict[str, str]:
        """Each matrix's type, before overrides and fallbacks."""
        places = self._matrices(model)
        if self.types_from:
            untied = any(place.name == HEAD for place in places)
            return {place.name: self._copied_type(place, untied) for place in places}
        if self.mix not in mixes.MIXES:
            return {place.name: self.mix or "Q8_0" for place in places}
        config, blocks = model.text_config, len(model.blocks)
        heads = getattr(config, "num_attention_heads", 1)
        shared = heads // (getattr(config, "num_key_value_heads", None) or heads)
        architecture = self._blueprint(model).layout.architecture
        is_70b = blocks == 80 and (architecture == "qwen2" or (architecture == "llama" and shared > 1))
        outline = mixes.Outline(blocks, shared, expert_count(config), is_70b)
        return mixes.mix_types(self.mix, {p.name: p.shape[-1] for p in places}, outline)

    def _copied_type(self, place: Place, untied: bool) -> str:
        is_head = place.name == EMBEDDING and not untied and HEAD in self._copied
        entry = self._copied.get(HEAD if is_head else place.name)
        if entry is None or entry.shape[-1] != place.shape[-1]:
            raise UserError(f"{self.types_from} is of another model: it has no {place.name} as wide")
        mixes.refuse_codebook(entry.type)
        if entry.type not in (*BLOCK_TYPES, *DENSE):
            raise UserError(f"{self.types_from} has the type {entry.type}, which is not supported")
        return entry.type

    def _shards(self, model: StreamedModel, types: Types) -> list[Shard]:
        blueprint, wanted = self._blueprint(model), self._wanted(model)
        own = "BF16" if model.stored_dtype == torch.bfloat16 else "F16"

        def type_of(place: Place) -> str:
            if not _is_roundable(place):
                return "F32"
            if place.layers[0] in types:
                return types[place.layers[0]].name
            if wanted[place.name] in DENSE:
                return wanted[place.name]
            return "F32" if model.stored_dtype == torch.float32 and not place.shape[-1] % 32 else own

        entries = [Entry(p.name, p.shape, type_of(p)) for p in blueprint.layout.places]
        entries += [Entry(c.name, c.shape, c.type) for c in blueprint.layout.constants]
        name = re.sub(r"[^A-Za-z0-9._]+", "-", Path(model.source.name).resolve().name)
        name = name.strip("-.")[:100] or "model"
        mix = self.mix or mixes.nearest_mix(entries)
        general = {
            "general.file_type": int(gguf.LlamaFileType[f"{'ALL' if mix == 'F32' else 'MOSTLY'}_{mix}"]),
            "general.quantization_version": gguf.GGML_QUANT_VERSION,
        }
        metadata = typed({"general.name": name}) | blueprint.metadata | typed(general)
        stem = f"{name}-{self.mix or f'{mix}-custom'}"
        return shards(stem, metadata, entries, self.max_shard_size)


def _is_roundable(place: Place) -> bool:
    return bool(place.layers) and place.shape[-2:-1] > (1,) and not _NEVER_ROUNDED.search(place.name)


def _override(request: Request) -> str | None:
    """The type that an override gave one layer."""
    if not request.explicit:
        return None
    name = request.name.upper()
    mixes.refuse_codebook(name)
    if name not in BLOCK_TYPES:
        raise UserError(
            f"one layer of a GGUF file cannot have the type {name}; it takes "
            f"{', '.join(sorted(BLOCK_TYPES))}, and --ignore leaves it dense"
        )
    return name
