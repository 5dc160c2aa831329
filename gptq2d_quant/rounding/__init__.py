"""Two-sided rounding. Tensors in, tensors out; needs torch alone."""

from gptq2d_quant.rounding.grid import Grid
from gptq2d_quant.rounding.metric import Metric
from gptq2d_quant.rounding.sweep import round_matrix, round_tiles

__all__ = ["Grid", "Metric", "round_matrix", "round_tiles"]
