# The README's first command: a small real model, calibrated on a little text that it writes.
model: HuggingFaceTB/SmolLM2-135M
samples: 32
seq_len: 256
eval_samples: 4
