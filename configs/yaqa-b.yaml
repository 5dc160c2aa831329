# YAQA's Sketch B, with the amount of data that its script takes by default. Check the disk that
# this needs with --dry-run; docs/yaqa.md explains.
#   gptq2d sketch MODEL -o DIR --config configs/yaqa-b.yaml --calibration SOURCE
sketch: yaqa-b
power_iters: 1
labels: 1
samples: 65536
seq_len: 2048
batch_size: 2
seed: 42
