"""Time the rounding step, in seconds and in floors, and draw the plot of docs/performance.md.

A floor is the time of float32 products with the sweep's own operation count, mn(m + n): half
of `G @ X` plus `X @ H`. Each figure is the best of a few rounds that take turns with the floor's.
Every shape runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gptq2d_quant import Grid, Metric, paper, round_matrix, yaqa

SHAPES = "1024x1024,2048x2048,4096x4096,8192x8192,1536x6144,1024x4096,4096x14336,14336x4096"
# The slow baselines, and the most entries at which they are worth waiting for.
FORMS = {
    "form 2": (paper.dense, 1024**2),
    "form 3": (paper.gptq2d, 1024**2),
    "form 4": (paper.blocked, 2048**2),
}
GROUP = 128


class NearestInteger:
    idx_dtype = torch.int32

    def quantize(self, tiles: Tensor) -> tuple[Tensor, Tensor]:
        values = tiles.round()
        return values, values.int()


def gram(size: int, device: str) -> Tensor:
    """Dense and positive definite, with an uneven diagonal."""
    rows = torch.randn(64, size, device=device) * (0.5 + torch.rand(size, device=device))
    matrix = rows.T @ rows / 64
    matrix.diagonal().add_(1)
    return matrix


def llm_compressor_step(X: Tensor, H: Tensor) -> Callable[[], Any] | None:
    """Its one-sided step with the set-up inside it. Its scales are given, and not timed."""
    try:
        from compressed_tensors.quantization import QuantizationArgs
        from llmcompressor.modifiers.gptq.gptq_quantize import quantize_weight
    except ImportError:
        return None
    settings = QuantizationArgs(num_bits=4, strategy="group", group_size=GROUP)
    scales = X.view(1, len(X), -1, GROUP).abs().amax(-1) / 7.5
    zeros = torch.zeros_like(scales, dtype=torch.int8)
    return lambda: quantize_weight(X[None].clone(), H[None].clone(), scales, zeros, None, settings)


def measure(m: int, n: int, device: str, rounds: int, forms: bool) -> dict[str, Any]:
    on_gpu = device.startswith("cuda")

    def peak() -> int:
        if on_gpu:
            return torch.cuda.max_memory_allocated()
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )

    def timed(work: Callable[[], Any]) -> float:
        wait = torch.cuda.synchronize if on_gpu else lambda: None
        wait()
        start = time.perf_counter()
        work()
        wait()
        return time.perf_counter() - start

    torch.manual_seed(0)
    small = gram(GROUP, device)
    round_matrix(small, Metric.from_grams(small, small), Grid.fit(small, 4, GROUP))  # compiles
    idle = peak()
    X, G, H = torch.randn(m, n, device=device), gram(m, device), gram(n, device)
    made: dict[str, Any] = {}
    steps: dict[str, Any] = {
        "floor": lambda: (G @ X, X @ H),
        "set-up": lambda: made.update(metric=Metric.from_grams(G, H), grid=Grid.fit(X, 4, GROUP)),
        "sweep": lambda: round_matrix(X, made.pop("metric"), made.pop("grid")),
    }
    seconds = {name: timed(step) for name, step in steps.items()}
    memory = peak() - idle
    if max(m, n) <= 6144:
        Lin, Lout = (M.tril(-16) / (8 * len(M)) for M in (H, G))
        steps["YAQA drop-in"] = lambda: yaqa.LDLQ_2hess(X, Lin, Lout, 16, 16, 1, NearestInteger())
        steps["llm-compressor"] = llm_compressor_step(X, H)
    for _ in range(rounds if max(m, n) <= 8192 else 0):
        for name, step in steps.items():
            if step:
                seconds[name] = min(seconds.get(name, float("inf")), timed(step))
    for name, (form, most) in FORMS.items():
        if forms and m * n <= most * (16 if on_gpu else 1):
            A, B = torch.linalg.cholesky(G).T, torch.linalg.cholesky(H)
            seconds[name] = timed(lambda: form(X, A, B))  # noqa: B023 - called at once
    seconds["floor"] /= 2
    return {"shape": [m, n], "seconds": seconds, "peak_bytes": memory}


def table(results: list[dict[str, Any]]) -> str:
    names = [
        name for name in dict.fromkeys(n for r in results for n in r["seconds"]) if name != "floor"
    ]
    lines = [
        f"| shape | floor | {' | '.join(names)} | peak memory |",
        "|---" * (len(names) + 3) + "|",
    ]
    for result in results:
        seconds, (m, n) = result["seconds"], result["shape"]
        cells = [
            f"{seconds[k] / seconds['floor']:.2f} ({seconds[k]:.2f} s)" if k in seconds else ""
            for k in names
        ]
        cells = [f"{seconds['floor']:.3f} s", *cells, f"{result['peak_bytes'] / 1e6:.0f} MB"]
        lines.append(f"| {m}×{n} | {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(results: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    squares = {r["shape"][0]: r["seconds"] for r in results if r["shape"][0] == r["shape"][1]}
    for seconds in squares.values():
        seconds["set-up + sweep"] = seconds["set-up"] + seconds["sweep"]
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(
        name for seconds in squares.values() for name in seconds if name != "set-up"
    ):
        sizes = sorted(size for size in squares if name in squares[size])
        axes.loglog(
            sizes,
            [squares[size][name] for size in sizes],
            "k--" if name == "floor" else "o-",
            label=name,
        )
    axes.set(xlabel="N, for an N×N matrix", ylabel="seconds")
    axes.set_xticks(list(squares), [str(size) for size in squares])
    axes.set_xticks([], minor=True)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--shapes", default=SHAPES)
    parser.add_argument("--rounds", type=int, default=2, help="further rounds, up to 8192 a side")
    parser.add_argument("--skip-forms", action="store_true", help="leave out the slow baselines")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        m, n = map(int, args.shapes.split("x"))
        print(json.dumps(measure(m, n, args.device, args.rounds, not args.skip_forms)))
        return
    line = [
        sys.executable,
        __file__,
        "--child",
        f"--device={args.device}",
        f"--rounds={args.rounds}",
    ]
    line += ["--skip-forms"] * args.skip_forms
    outputs = (
        subprocess.check_output([*line, "--shapes", shape]) for shape in args.shapes.split(",")
    )
    results = [json.loads(output.splitlines()[-1]) for output in outputs]
    print(table(results))
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
