"""The start of `sketch`: several jobs may fill one store, each with its own range of blocks."""

import re
from pathlib import Path
from typing import Any

from filelock import FileLock

from gptq2d_quant.errors import UserError
from gptq2d_quant.files import PARTIAL, write_json
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.run.folder import (
    WORK,
    WorkFolder,
    refuse_differences,
    refuse_strangers,
    visible_files,
)
from gptq2d_quant.run.opening import public_name
from gptq2d_quant.settings.schema import SketchSettings
from gptq2d_quant.sketches.store import MANIFEST, VERSION, SketchStore, yaqa_stem

_LOCK = f"{WORK}.lock"
_LAYER_FILE = re.compile(r"(\d+_[a-z]+(_hin\.pt|_hout\.pt|\.json)|.*\.\d+\..*\.(json|safetensors))")


def chosen_layers(layers: list[Layer], blocks: int, settings: SketchSettings) -> list[Layer]:
    if settings.sketch == "none":
        raise UserError("the sketch none has nothing to store")
    end = settings.end_layer or blocks
    chosen = [layer for layer in layers if settings.start_layer <= layer.block < end]
    if not chosen:
        raise UserError(f"blocks {settings.start_layer} to {end} are none of the model's {blocks}")
    if settings.layout == "yaqa" and len(set(map(yaqa_stem, layers))) < len(layers):
        raise UserError("YAQA's layout would give two layers of this model one name")
    return chosen


def work_folder(settings: SketchSettings, layers: list[Layer]) -> WorkFolder:
    name = f"{WORK}-{layers[0].block}-{layers[-1].block + 1}"
    return WorkFolder(Path(settings.output), name, settings.work_dir)


def check_store(store: SketchStore, run: dict[str, Any], overwrite: bool) -> None:
    manifest = store.manifest()
    names = [name.removesuffix(PARTIAL) for name in visible_files(store.folder)]
    ours = {name for name in names if manifest and _LAYER_FILE.fullmatch(name)}
    refuse_strangers(store.folder, list(set(names) - ours - {MANIFEST}))
    if manifest and not overwrite:
        refuse_differences(store.folder, manifest["run"], run)


def begin_store(
    store: SketchStore, run: dict[str, Any], layers: list[Layer], settings: SketchSettings
) -> None:
    """With `overwrite`, another run's sketches all go, and of this run's only this job's range."""
    with FileLock(store.folder / _LOCK):
        check_store(store, run, settings.overwrite)
        manifest = store.manifest()
        if manifest and manifest["run"] != run:
            for name in filter(_LAYER_FILE.fullmatch, visible_files(store.folder)):
                (store.folder / name).unlink()
        elif settings.overwrite:
            for layer in layers:
                store.forget(layer)
        data = [public_name(source.path) for source in settings.calibration] or "self-written"
        record = {
            "version": VERSION,
            "model": public_name(settings.model),
            "data": data,
            "run": run,
        }
        if manifest is None or manifest["run"] != run:
            write_json(store.folder / MANIFEST, record)
