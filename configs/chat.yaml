# An instruction-tuned model: three parts conversations, in its own template, to one of web text.
calibration:
  - path: HuggingFaceH4/ultrachat_200k
    split: train_sft
    column: messages
    weight: 3
  - path: allenai/c4
    dataset_config: en
