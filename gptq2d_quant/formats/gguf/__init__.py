"""GGUF, the container of llama.cpp and of the programs built on it."""

from gptq2d_quant.formats.gguf.format import Gguf

__all__ = ["Gguf"]
