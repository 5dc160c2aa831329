"""Peak memory and time on random Llamas: one large, then more blocks and more tokens.

Each run is a process of its own, and its peak is its largest resident size. Linux only.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, LlamaConfig

from gptq2d_quant import quantize

# name: hidden size, intermediate size, blocks, windows of 128 tokens
CASES = {
    "large": (1024, 2816, 156, 2),
    "base": (512, 1408, 2, 32),
    "10x blocks": (512, 1408, 20, 32),
    "10x tokens": (512, 1408, 2, 320),
}


def write_model(folder: Path, hidden: int, intermediate: int, blocks: int) -> int:
    """A shard at a time, so that it too needs little memory. Returns the size."""
    config = LlamaConfig(
        hidden_size=hidden,
        intermediate_size=intermediate,
        num_hidden_layers=blocks,
        num_attention_heads=hidden // 64,
        vocab_size=32000 if blocks > 100 else 2000,
        dtype="bfloat16",
    )
    config.save_pretrained(folder)
    with torch.device("meta"):
        shapes = [
            (k, t.shape) for k, t in AutoModelForCausalLM.from_config(config).state_dict().items()
        ]
    places: dict[str, str] = {}
    for start in range(0, len(shapes), 90):
        tensors = {
            name: (0.02 * torch.randn(shape) + (len(shape) == 1)).bfloat16()
            for name, shape in shapes[start : start + 90]
        }
        save_file(tensors, folder / f"model-{start}.safetensors", {"format": "pt"})
        places |= dict.fromkeys(tensors, f"model-{start}.safetensors")
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))
    return sum(path.stat().st_size for path in folder.glob("*.safetensors"))


def peak_of(line: list[str]) -> int:
    """From /proc, because a child's `ru_maxrss` starts at its parent's."""
    process, peak = subprocess.Popen(line, stdout=sys.stderr), 0
    while process.poll() is None:
        found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        peak = 1024 * int(found[1]) if found else peak
        time.sleep(0.2)
    if process.returncode:
        sys.exit("the run failed")
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--work", type=Path, default=Path("out-memory"))
    args = parser.parse_args()
    torch.manual_seed(0)
    print("| case | model | peak RAM | planned | time |\n|---|---|---|---|---|")
    for name in args.cases:
        hidden, intermediate, blocks, windows = CASES[name]
        folder = args.work / name
        size = write_model(folder / "model", hidden, intermediate, blocks)
        rows = torch.randint(2000, (windows + 1, 128)).tolist()
        (folder / "data.jsonl").write_text(
            "".join(json.dumps({"input_ids": r}) + "\n" for r in rows)
        )
        settings = {"model": "model", "output": "out", "calibration": "data.jsonl", "device": "cpu"}
        sizes = {"samples": windows, "seq_len": 128, "eval_samples": 1}
        (folder / "run.yaml").write_text(json.dumps(settings | sizes))
        planned = quantize(config=folder / "run.yaml", dry_run=True)["plan"]["ram_bytes"]
        start = time.perf_counter()
        line = [
            sys.executable,
            "-m",
            "gptq2d_quant",
            "quantize",
            "--config",
            str(folder / "run.yaml"),
        ]
        peak, seconds = peak_of(line), time.perf_counter() - start
        cells = " | ".join(f"{value / 1e6:.0f} MB" for value in (size, peak, planned))
        print(f"| {name} | {cells} | {seconds:.0f} s |", flush=True)
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
