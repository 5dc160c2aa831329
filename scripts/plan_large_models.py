"""The planner's figures for models too large to fetch, from their published sizes alone.

The setting is configs/4bit.yaml on one 80 GB GPU. Nothing is run, and no GPU is needed.
"""

import tempfile
from pathlib import Path
from typing import Any

import torch
from gptq2d_quant.run.plan import make_plan
from gptq2d_quant.run.quantizing import disk_needs
from gptq2d_quant.run.resources import plan_resources
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.core_model_loading import revert_weight_conversion

from gptq2d_quant.console import size_text
from gptq2d_quant.model.sources import Header, WeightSource
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.settings.resolve import resolve
from gptq2d_quant.settings.schema import QuantizeSettings

KEYS = (
    "model_type",
    "num_hidden_layers",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "vocab_size",
)
MODELS = {
    "Llama-3.1-8B": ("llama", 32, 4096, 14336, 32, 128256),
    "Llama-3.1-70B": ("llama", 80, 8192, 28672, 64, 128256),
    "Mixtral-8x22B": ("mixtral", 56, 6144, 16384, 48, 32000),
}


class Imagined(WeightSource):
    """The config and headers that such a model would have."""

    def __init__(self, folder: Path, config: Any) -> None:
        config.save_pretrained(folder)
        self.name, self.folder, self.config = folder.name, folder, config.to_dict()
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(config)
        stored = revert_weight_conversion(model, model.state_dict())
        self.headers = {k: Header("", tuple(t.shape), torch.bfloat16) for k, t in stored.items()}

    def read(self, keys: Any) -> Any:
        raise NotImplementedError("an imagined model has no weights")


def main() -> None:
    print("| model | original | output | device memory | RAM | disk |\n" + "|---" * 6 + "|")
    for name, values in MODELS.items():
        sizes = dict(zip(KEYS, values, strict=True))
        config = AutoConfig.for_model(**sizes, num_key_value_heads=8, dtype="bfloat16")
        with tempfile.TemporaryDirectory() as folder:
            given = {
                "model": name,
                "output": folder,
                "memory_budget": "64GB",
                "disk_budget": "200GB",
            }
            settings = resolve(
                QuantizeSettings, given, Path(__file__).parents[1] / "configs/4bit.yaml"
            )
            model = StreamedModel(Imagined(Path(folder), config), torch.device("cuda"), "bfloat16")
            plan = make_plan(model, settings)
            needs = plan_resources(model, list(plan.schemes), settings, 2048, 1)
        disk = sum(disk_needs(model, settings, plan, needs))
        figures = (
            model.size,
            plan.size(model),
            max(needs.device_peaks.values()),
            needs.ram_peak,
            disk,
        )
        print(f"| {name} | {' | '.join(map(size_text, figures))} |")


if __name__ == "__main__":
    main()
