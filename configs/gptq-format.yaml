# For GPTQModel and other loaders of the AutoGPTQ layout.
format: gptq
bits: 4
