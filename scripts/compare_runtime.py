"""Load packed checkpoints in a real runtime and compare each with its dense twin.

`check_runtimes.sh` runs this in the runtime's own environment. It imports nothing of ours.
"""

import argparse
import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

TEXT = "The river rises in the mountains and flows north for a hundred miles to the sea."


def in_transformers(folder: str, ids: list[int], dtype: str) -> torch.Tensor:
    """Log-probabilities at every position."""
    model, info = AutoModelForCausalLM.from_pretrained(
        folder, dtype=dtype, device_map="cpu", output_loading_info=True
    )
    if info["missing_keys"]:
        sys.exit(f"{folder}: missing {sorted(info['missing_keys'])[:3]}")
    with torch.no_grad():
        return model(torch.tensor([ids[:-1]])).logits[0].float().log_softmax(-1)


def in_vllm(folder: str, ids: list[int], vocabulary: int) -> torch.Tensor:
    from vllm import LLM, SamplingParams

    engine = LLM(folder, enforce_eager=True, max_model_len=128, max_logprobs=-1)
    sampling = SamplingParams(max_tokens=1, prompt_logprobs=-1, detokenize=False)
    positions = engine.generate({"prompt_token_ids": ids}, sampling)[0].prompt_logprobs[1:]
    return torch.tensor(
        [[found[token].logprob for token in range(vocabulary)] for found in positions]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runtime", choices=["transformers", "vllm"])
    parser.add_argument("original")
    parser.add_argument("pairs", nargs="+", metavar="PACKED:DENSE")
    args = parser.parse_args()
    ids = AutoTokenizer.from_pretrained(args.original)(TEXT)["input_ids"]

    def kl(p: torch.Tensor, q: torch.Tensor) -> float:
        # The first position is left out: any change of precision upsets it.
        return float((p.exp() * (p - q)).sum(-1)[1:].mean())

    original, failed = in_transformers(args.original, ids, "float32"), False
    for packed, dense in (pair.split(":") for pair in args.pairs):
        expected = in_transformers(dense, ids, "float32")
        noise = kl(expected, in_transformers(dense, ids, "bfloat16"))
        if args.runtime == "vllm":
            found = in_vllm(packed, ids, expected.shape[1])
        else:
            found = in_transformers(packed, ids, "auto")
        gap = kl(expected, found)
        failed |= not gap <= 3 * noise
        print(
            f"RESULT {args.runtime} {packed}: KL {gap:.5f} from our dequantized model (bfloat16 "
            f"alone gives {noise:.5f}; quantizing, {kl(original, expected):.5f})"
        )
    sys.exit(failed)


if __name__ == "__main__":
    main()
