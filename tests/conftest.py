import os

os.environ["HF_HUB_OFFLINE"] = "1"  # the suite builds every model and data set that it needs
os.environ["TRANSFORMERS_VERBOSITY"] = "error"

import pytest
import torch
from tiny import save_model, write_rows

torch.set_num_threads(1)  # tiny tensors only wait for a second thread


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """`models("llama", hidden_size=96)` is the folder of a seeded tiny model. Do not change it."""
    made = {}

    def get(kind="llama", **changes):
        key = (kind, repr(changes))
        if key not in made:
            made[key] = save_model(tmp_path_factory.mktemp(kind) / "model", kind, **changes)
        return made[key]

    return get


@pytest.fixture(scope="session")
def ids_file(tmp_path_factory):
    rows = torch.randint(4, 256, (16, 32), generator=torch.Generator().manual_seed(0)).tolist()
    return write_rows(
        tmp_path_factory.mktemp("data") / "ids.jsonl", [{"input_ids": r} for r in rows]
    )


@pytest.fixture
def small(ids_file):
    """Settings of a quick run."""
    return {
        "calibration": ids_file,
        "samples": 8,
        "seq_len": 32,
        "eval_samples": 0,
        "device": "cpu",
    }


@pytest.fixture
def run(models, small, tmp_path):
    """Quantize into `tmp_path / output`, and return that folder and the report."""
    from gptq2d_quant import quantize

    def go(model=None, output="out", **settings):
        return tmp_path / output, quantize(model or models(), tmp_path / output, **small | settings)

    return go


@pytest.fixture
def dequantized(monkeypatch):
    """Filled with each layer's values as the rounding made them, before any format sees them."""
    from gptq2d_quant.formats.writer import Writer

    values, write = {}, Writer.write_block

    def spy(self, block, layers, tuned):
        values.update({layer: quantized.values() for layer, quantized in layers.items()})
        write(self, block, layers, tuned)

    monkeypatch.setattr(Writer, "write_block", spy)
    return values
