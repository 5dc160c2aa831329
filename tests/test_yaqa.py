"""The vectors in data/yaqa are outputs of YAQA's own functions on seeded random inputs."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file

from gptq2d_quant import yaqa
from gptq2d_quant.rounding import sweep

VECTORS = Path(__file__).parent / "data" / "yaqa"


class Codebook:
    idx_dtype = torch.int32

    def __init__(self, V, dtype=None):
        self.V, self.dtype, self.calls = V, dtype, []

    def quantize(self, tiles):
        self.calls.append(len(tiles))
        step = 1 + (torch.arange(tiles.shape[1]) % 5) / 4
        codes = (tiles / step).round().clamp(-8, 7)
        indices = codes.view(len(tiles), -1, self.V).sum(-1).int()
        return (codes * step).to(self.dtype or tiles.dtype), indices


@pytest.mark.parametrize("name", ["round-1x1", "round-4x8", "round-16x16-kernel"])
def test_reproduces_yaqas_results(name):
    path = VECTORS / f"{name}.safetensors"
    given = load_file(path)
    with safe_open(path, "pt") as file:
        facts = file.metadata()
    p, q, V = (int(facts[key]) for key in ("td_x", "td_y", "V"))
    for_kernel = facts["for_kernel"].lower() in ("true", "1")
    inputs = [given[key].clone() for key in ("W", "Lin", "Lout")]
    hatW, Qidxs = yaqa.LDLQ_2hess(*inputs, p, q, V, Codebook(V), for_kernel=for_kernel)
    assert hatW.equal(given["hatW"])
    assert Qidxs.dtype == given["Qidxs"].dtype
    assert Qidxs.equal(given["Qidxs"])
    assert all(a.equal(given[key]) for a, key in zip(inputs, ("W", "Lin", "Lout"), strict=True))


def literal(W, Lin, Lout, p, q, V):
    hatW, delta = torch.zeros_like(W), torch.zeros_like(W)
    Qidxs = torch.zeros(len(W), W.shape[1] // V, dtype=torch.int32)
    for i in reversed(range(0, W.shape[0], p)):
        for j in reversed(range(0, W.shape[1], q)):
            tile = (slice(i, i + p), slice(j, j + q))
            target = (W + Lout.T @ delta @ Lin + Lout.T @ delta + delta @ Lin)[tile]
            values, indices = Codebook(V).quantize(target.reshape(1, -1))
            hatW[tile] = values.view(p, q)
            delta[tile] = (W - hatW)[tile]
            Qidxs[i : i + p, j // V : (j + q) // V] = indices.view(p, -1)
    return hatW, Qidxs


@pytest.mark.parametrize("seed", range(12))
def test_equals_the_literal_formula(seed, monkeypatch):
    monkeypatch.setattr(sweep, "_JOINT_PANEL", 2 + seed)  # so that far flushes happen
    torch.manual_seed(seed)
    p, V, runs = torch.randint(1, 4, (3,)).tolist()
    rows, columns = torch.randint(1, 13, (2,)).tolist()
    q = V * runs

    def feedback(tiles, size):
        block = torch.arange(tiles * size) // size
        return torch.randn(len(block), len(block)).double() * (block[:, None] > block) * 0.1

    W, Lin, Lout = (
        3 * torch.randn(rows * p, columns * q).double(),
        feedback(columns, q),
        feedback(rows, p),
    )
    codebook = Codebook(V, torch.float16)
    hatW, Qidxs = yaqa.LDLQ_2hess(W, Lin, Lout, p, q, V, codebook, for_kernel=False)
    expected = literal(W, Lin, Lout, p, q, V)
    assert hatW.dtype == W.dtype
    assert hatW.equal(expected[0])
    assert Qidxs.equal(expected[1])
    assert (len(codebook.calls), sum(codebook.calls)) == (rows + columns - 1, rows * columns)


def test_imports_with_torch_alone():
    code = (
        "import sys, torch; before = set(sys.modules); from gptq2d_quant import yaqa; "
        "print(*{m.split('.')[0] for m in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert set(subprocess.check_output([sys.executable, "-c", code], text=True).split()) <= {
        "gptq2d_quant",
        "torch",
    }


def test_kernel_order_needs_16_by_16():
    with pytest.raises(ValueError, match="16×16"):
        yaqa.LDLQ_2hess(
            torch.ones(8, 8), torch.zeros(8, 8), torch.zeros(8, 8), 4, 4, 1, Codebook(1)
        )
