# An average of 4.5 bits a weight, from the two widths that vLLM's Marlin kernels take.
target_bits: 4.5
allowed_bits: [4, 8]
