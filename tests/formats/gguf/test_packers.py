import gguf
import pytest
import torch

from gptq2d_quant.formats.gguf.packers import pack
from gptq2d_quant.grids import Quantized
from gptq2d_quant.grids.blocks import BLOCK_TYPES

each_type = pytest.mark.parametrize("name", BLOCK_TYPES)


def decoded(quantized):
    kind = gguf.GGMLQuantizationType[quantized.type.name]
    return torch.from_numpy(gguf.quants.dequantize(pack(quantized).numpy(), kind))


def awkward(seed):
    generator = torch.Generator().manual_seed(seed)
    weight = torch.randn(12, 512, generator=generator)
    weight *= 10 ** torch.randint(-3, 1, (12, 32), generator=generator).float().repeat_interleave(
        16, 1
    )
    weight[0], weight[1], weight[2] = 0, 0.37, -0.37
    weight[3, 32:64], weight[4] = 0, weight[4].abs() + 1
    weight[5] *= 1e4
    weight[6] *= 1e30
    weight[7] *= 1e-12
    return weight


@each_type
@pytest.mark.parametrize("seed", range(3))
def test_bytes_decode_to_the_values_that_the_sweep_saw(name, seed):
    quantized = Quantized.plainly(BLOCK_TYPES[name], awkward(seed))
    values = quantized.values()
    assert values.isfinite().all()
    assert not values[0].any()
    torch.testing.assert_close(values[1:3], awkward(seed)[1:3], rtol=0.01, atol=0)
    assert decoded(quantized).equal(values)
    assert pack(quantized).numel() == quantized.type.size((12, 512))


@each_type
def test_every_code_is_packed_in_every_position(name):
    type, generator = BLOCK_TYPES[name], torch.Generator().manual_seed(0)
    weight = torch.randn(2, 64, 256, generator=generator) * torch.rand(256, generator=generator)
    half = 1 << (type.bits - 1)
    codes = torch.randint(-half, half, weight.shape, generator=generator, dtype=torch.int8)
    quantized = Quantized(type, codes, type.fit(weight, None))
    assert decoded(quantized).equal(quantized.values())
