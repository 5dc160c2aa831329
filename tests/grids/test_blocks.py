import gguf
import pytest
import torch

from gptq2d_quant.grids import Quantized
from gptq2d_quant.grids.blocks import BLOCK_TYPES

WEIGHT = 0.05 * torch.randn(64, 512, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", ["Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0"])
def test_the_fit_beats_the_reference_encoder(name):
    kind = gguf.GGMLQuantizationType[name]
    theirs = gguf.quants.dequantize(gguf.quants.quantize(WEIGHT.numpy(), kind), kind)
    ours = Quantized.plainly(BLOCK_TYPES[name], WEIGHT).values()
    assert (ours - WEIGHT).norm() < (torch.from_numpy(theirs) - WEIGHT).norm()


@pytest.mark.parametrize("name", BLOCK_TYPES)
def test_the_fit_follows_importance_and_each_matrix_of_a_stack_has_its_own(name):
    type = BLOCK_TYPES[name]
    costs = torch.tensor([[30.0, 1, 1, 1], [1, 1, 1, 30]]).repeat(1, 128)
    grid = type.grid(type.fit(torch.stack([WEIGHT, WEIGHT]), costs))
    errors = (grid.dequantize(grid.nearest(WEIGHT.expand(2, -1, -1))) - WEIGHT).square().sum(1)
    table = errors @ costs.T  # fitted for, scored by
    assert table[0, 0] < table[1, 0]
    assert table[1, 1] < table[0, 1]
    assert errors.sum(1).max() < 4 * WEIGHT.square().sum() / 4**type.bits
