"""Check the kernels, the speed and whole runs on one device. Start it with check_gpu.sh.

kernels, groups   every kind of grid and search, entry for entry in float64, against the paper's
                  form 3 and the torch back end
float32           true float32 products whatever the caller's settings, and the same result twice
small-model       a model trained on the spot reaches the CPU's KL, twice
speed             floors at 4096², 8192² and 4096×14336, beside the torch back end, a one-sided
                  loop, Q4_K and IQ3_XXS
llama, qwen3-moe  two random blocks of Llama-3.1-8B's and Qwen3-30B-A3B's shapes: seconds by stage,
                  busy share, and peak memory against the plan
resume            a killed run reaches an unbroken one's KL within 15%; on a CPU, its bytes too
out-of-memory     a run that runs out goes on, to the same KL

Each part has a process of its own, so a failure does not stop the others.
"""

import argparse
import json
import platform
import sys
import tempfile
import time
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from gpu_check import kernels, large, small, speed
from gpu_check.parts import Bench, Outcome, Part, apart

# Each part's limit, in seconds. Parts share the total, so those that say most come first.
PARTS: dict[str, tuple[Part, int]] = {
    "kernels": (kernels.against_the_reference, 100),
    "groups": (kernels.chosen_groups, 75),
    "float32": (kernels.true_float32, 45),
    "small-model": (small.same_as_on_the_cpu, 100),
    "speed": (speed.rounding, 100),
    "llama": (large.llama, 130),
    "qwen3-moe": (large.qwen3_moe, 160),
    "resume": (small.kill_and_resume, 80),
    "out-of-memory": (small.out_of_memory, 60),
}
TOTAL = 460
LIBRARIES = ("torch", "triton", "numba", "transformers", "compressed-tensors", "pydantic")


def machine(bench: Bench) -> Outcome:
    import torch

    if not bench.miniature and not torch.cuda.is_available():
        return Outcome("failed", "torch sees no GPU; --device cpu runs the check in miniature")
    name = "the CPU, in miniature" if bench.miniature else torch.cuda.get_device_name(bench.device)
    versions = {"python": platform.python_version()}
    for library in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return Outcome("passed", name, versions)


def main() -> int:
    parser = argparse.ArgumentParser(
        "check_gpu.sh", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--output", type=Path, default=Path("gpu-check.json"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    parser.add_argument("--patience", type=float, default=1, help="multiplies the time limits")
    args = parser.parse_args()
    deadline = time.monotonic() + TOTAL * args.patience
    if args.device == "cpu":  # the parts are forked there, so they share one import
        with suppress(ImportError):
            import_module("gptq2d_quant.api")

    with tempfile.TemporaryDirectory(prefix="gptq2d-check-") as scratch:
        found = apart(machine, Bench(args.device, Path(scratch)), 60)
    if found.status != "passed":
        print(found.summary, file=sys.stderr)
        return 2
    print(f"On {found.summary}:\n\n| part | result | seconds | found |\n|---|---|---|---|")
    parts: dict[str, Any] = {}
    record = {"version": 1, "device": found.summary, "libraries": found.figures, "parts": parts}
    for name in args.only:
        part, limit = PARTS[name]
        start = time.monotonic()
        with tempfile.TemporaryDirectory(prefix="gptq2d-check-") as scratch:
            bench = Bench(args.device, Path(scratch))
            outcome = apart(part, bench, min(limit * args.patience, deadline - start))
            log = {} if outcome.status == "passed" else {"log": bench.last_words()}
        seconds = round(time.monotonic() - start, 1)
        parts[name] = vars(outcome) | {"seconds": seconds} | log
        args.output.write_text(json.dumps(record, indent=1) + "\n")
        print(f"| {name} | {outcome.status} | {seconds} | {outcome.summary} |", flush=True)
    print(f"\nEvery figure is in {args.output}.")
    return int(any(part["status"] != "passed" for part in parts.values()))


if __name__ == "__main__":
    sys.exit(main())
