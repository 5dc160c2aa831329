"""Seeded models and data, made on the spot."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


def random_model(kind: str, shape: dict[str, Any], device: str, dtype: torch.dtype) -> Any:
    from transformers import AutoConfig, AutoModelForCausalLM

    torch.manual_seed(0)
    with torch.device(device):
        return AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **shape), dtype=dtype)


def write_windows(path: Path, windows: Tensor) -> Path:
    path.write_text("".join(json.dumps({"input_ids": ids}) + "\n" for ids in windows.tolist()))
    return path


def weights_of(folder: Path) -> dict[str, bytes]:
    found = {path.name: path.read_bytes() for path in folder.glob("*.safetensors")}
    if not found:
        raise FileNotFoundError(f"{folder.name} holds no weights")
    return found
