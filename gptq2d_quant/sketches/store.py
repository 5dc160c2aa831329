"""Sketches on disk, in our layout or YAQA's. docs/yaqa.md describes both."""

import math
import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xxhash
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from gptq2d_quant.console import progress, some
from gptq2d_quant.errors import UserError
from gptq2d_quant.files import atomic, check_version, read_json, write_json, write_tensors
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.settings.yaqa_flags import LAYER_NAMES
from gptq2d_quant.sketches.gram import Factor, mirror_lower
from gptq2d_quant.sketches.sums import Sketch
from gptq2d_quant.tensors import all_finite

VERSION = 1
MANIFEST = "manifest.json"
_SIDES = {"input": "hin", "output": "hout"}
_SKETCH_FILE = re.compile(
    r"\d+_[a-z]+(_hin\.pt|_hout\.pt|\.json)|(.*\.\d+\..*|embedding|head)\.(json|safetensors)"
)


def is_sketch_file(name: str) -> bool:
    return _SKETCH_FILE.fullmatch(name) is not None


def pack_triangle(matrix: Tensor) -> Tensor:
    """The lower triangle, row by row."""
    # NumPy applies a mask directly; torch would first turn it into indices four times as large.
    return torch.from_numpy(matrix.cpu().numpy()[np.tri(len(matrix), dtype=bool)])


def unpack_triangle(packed: Tensor, size: int) -> Tensor:
    matrix = packed.new_empty(size, size)
    matrix.numpy()[np.tri(size, dtype=bool)] = packed.numpy()
    return mirror_lower(matrix)


def yaqa_stem(layer: Layer) -> str:
    for short, long in LAYER_NAMES.items():
        if layer.role.rpartition(".")[2] == long and not layer.is_expert:
            return f"{layer.block}_{short}"
    raise UserError(f"YAQA's layout has no name for {layer.name}; it knows only Llama's layers")


class SketchStore:
    """For each layer: its triangles, and a small JSON file of statistics that is written last."""

    def __init__(self, folder: Path, layout: str = "native") -> None:
        self.folder, self.yaqa = folder, layout == "yaqa"

    @staticmethod
    def open(folder: Path) -> "SketchStore":
        if any(folder.glob("*_hin.pt")):
            return SketchStore(folder, "yaqa")
        if not (folder / MANIFEST).is_file():
            raise UserError(f"{folder} holds no sketches: neither {MANIFEST} nor YAQA's *_hin.pt")
        return SketchStore(folder)

    def manifest(self) -> dict[str, Any] | None:
        if not (self.folder / MANIFEST).is_file():
            return None
        manifest = read_json(self.folder / MANIFEST)
        check_version(manifest, VERSION, self.folder / MANIFEST)
        return manifest

    def has(self, layer: Layer) -> bool:
        return self._path(layer, ".json").exists()

    def forget(self, layer: Layer) -> None:
        self._path(layer, ".json").unlink(missing_ok=True)

    def write(self, layer: Layer, sketch: Sketch) -> None:
        factors = {side: f for side in _SIDES if (f := getattr(sketch, side))}
        triangles = {side: pack_triangle(factor.matrix) for side, factor in factors.items()}
        if self._in_yaqas(layer):
            triangles.setdefault("output", pack_triangle(torch.eye(layer.shape[0])))
            for side, suffix in _SIDES.items():
                with atomic(self._path(layer, f"_{suffix}.pt")) as path, open(path, "wb") as file:
                    torch.save(triangles[side], file)
        else:
            write_tensors(self._path(layer, ".safetensors"), triangles)
        statistics: dict[str, Any] = {"tokens": sketch.tokens, "trace": sketch.trace}
        for side, factor in factors.items():
            bulk = None if factor.bulk is None else factor.bulk.tolist()
            statistics[side] = {"noise": factor.noise, "bulk": bulk}
        write_json(self._path(layer, ".json"), statistics)

    def read(self, layer: Layer, device: torch.device) -> Sketch:
        known = self._statistics(layer)
        factors = {}
        for side, size, packed in self._triangles(layer):
            matrix, extra = unpack_triangle(packed, size).to(device), known.get(side, {})
            bulk = matrix.new_tensor(extra["bulk"]) if extra.get("bulk") else None
            factors[side] = Factor(matrix, extra.get("noise"), bulk)
        return Sketch(
            factors.get("input"), factors.get("output"), known.get("tokens"), known.get("trace")
        )

    def check(self, layers: list[Layer], blocks: int, weights: str) -> str:
        """Refuse a store that is incomplete, damaged or another model's. Returns its hash."""
        manifest = self.manifest()
        if manifest and manifest.get("run", {}).get("weights") != weights:
            raise UserError(
                f"{self.folder} holds sketches of other weights (those of {manifest.get('model')})"
            )
        for path in self.folder.glob("*_hin.pt"):
            if (found := re.match(r"\d+", path.name)) and int(found[0]) >= blocks:
                raise UserError(f"{path} is another model's: this one has only {blocks} blocks")
        endings = {True: ["_hin.pt", "_hout.pt"], False: [".safetensors", ".json"]}
        paths = [self._path(k, ending) for k in layers for ending in endings[self._in_yaqas(k)]]
        if missing := [path.name for path in paths if not path.is_file()]:
            raise UserError(f"{self.folder} lacks {some(missing)}")
        digest = xxhash.xxh3_128()
        for layer in progress(layers, "Checking sketches", "layer"):
            digest.update(repr(self._statistics(layer)).encode())
            for _, _, packed in self._triangles(layer):
                digest.update(packed.numpy().data)
        return digest.hexdigest()

    def _in_yaqas(self, layer: Layer) -> bool:
        """YAQA has no files for the ends, so they are in our layout in any folder."""
        return self.yaqa and layer.block is not None

    def _path(self, layer: Layer, ending: str) -> Path:
        if layer.block is None:
            return self.folder / (layer.role + ending)
        return self.folder / ((yaqa_stem(layer) if self.yaqa else layer.name) + ending)

    def _statistics(self, layer: Layer) -> dict[str, Any]:
        return read_json(self._path(layer, ".json")) if self.has(layer) else {}

    def _triangles(self, layer: Layer) -> list[tuple[str, int, Tensor]]:
        triangles, yaqa = [], self._in_yaqas(layer)
        for side, size in (("input", layer.shape[1]), ("output", layer.shape[0])):
            path = self._path(layer, f"_{_SIDES[side]}.pt" if yaqa else ".safetensors")
            try:
                packed = (
                    torch.load(path, "cpu", weights_only=True)
                    if yaqa
                    else load_file(path).get(side)
                )
            except (
                SafetensorError,
                pickle.UnpicklingError,
                RuntimeError,
                EOFError,
                OSError,
            ) as error:
                raise UserError(f"{path} is damaged, or holds more than a tensor") from error
            if packed is None and (side == "output" or layer.embeds):
                continue
            if not isinstance(packed, Tensor) or not packed.is_floating_point():
                raise UserError(f"{path} does not hold the {side} factor as one tensor of floats")
            if packed.shape != (size * (size + 1) // 2,):
                raise UserError(
                    f"{path} has the wrong size for {layer.name}: the {side} factor is "
                    f"{math.isqrt(2 * packed.numel())} wide and should be {size}"
                )
            packed = (
                packed.detach().to(torch.promote_types(packed.dtype, torch.float32)).contiguous()
            )
            if not all_finite(packed):
                raise UserError(f"{path} holds NaN or infinity")
            triangles.append((side, size, packed))
        return triangles
