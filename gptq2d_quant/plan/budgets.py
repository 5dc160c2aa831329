"""How much memory a run may plan for."""

import os
from pathlib import Path

import psutil
import torch

from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.plan.peaks import scores_size

_SHARE = 0.8


def host_budget() -> int:
    """This process's share of the RAM that is free, in a container too."""
    free = psutil.virtual_memory().available
    limit = Path("/sys/fs/cgroup/memory.max")
    if limit.exists() and (text := limit.read_text().strip()).isdigit():
        free = min(free, int(text) - psutil.Process().memory_info().rss)
    return int(_SHARE * free / int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


def device_budget(device: torch.device) -> int:
    if device.type != "cuda":
        return host_budget()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(_SHARE * (torch.cuda.mem_get_info(device)[0] + cached))


def usual_batch(model: StreamedModel, length: int) -> int:
    """It ignores the budget, so that a resumed run meets the same arithmetic."""
    tokens, scores = (2048, 1 << 29) if model.device.type == "cpu" else (8192, 1 << 32)
    return max(1, min(tokens // length, scores // (scores_size(model, length) or 1)))
