# The usual checkpoint for vLLM, for a model of 7B or more on a GPU.
#   gptq2d quantize MODEL -o out --config configs/4bit.yaml
type: int4
calibration:
  - path: allenai/c4
    dataset_config: en
