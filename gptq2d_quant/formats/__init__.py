"""Checkpoint formats. Each is one module and one entry here; all store the same codes."""

from gptq2d_quant.formats.base import Format
from gptq2d_quant.formats.compressed import CompressedTensors
from gptq2d_quant.formats.dense import Dense
from gptq2d_quant.formats.gptq import Gptq

FORMATS: dict[str, Format] = {
    "compressed-tensors": CompressedTensors(),
    "gptq": Gptq(),
    "dense": Dense(),
}
