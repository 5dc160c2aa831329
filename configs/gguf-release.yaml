# The usual GGUF files of a release, from one sketch.
#   gptq2d quantize MODEL -o out --config configs/gguf-release.yaml --calibration SOURCE
type: [Q3_K_M, IQ4_XS, Q4_K_M, Q5_K_M, Q6_K, Q8_0]
