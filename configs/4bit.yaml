# The usual checkpoint for vLLM, for a model of 7B or more on a GPU.
#   gptq2d quantize MODEL -o out --config configs/4bit.yaml
bits: 4
samples: 256 # wide layers want more tokens than the default 128 × 512
seq_len: 2048
calibration:
  - path: allenai/c4
    dataset_config: en
