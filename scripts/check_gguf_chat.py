"""Check that a chat model's GGUF file tokenizes and answers in llama-server as its original."""

import argparse
import json
import socket
import subprocess
import time
import urllib.request
from pathlib import Path
from typing import Any

from transformers import AutoModelForCausalLM, AutoTokenizer

from gptq2d_quant import quantize

HOST = "127.0.0.1"
CHAT = [{"role": "user", "content": "What is the capital of France?"}]
TEXT = (
    "It's 12345 o'clock,  isn't IT?\n\n  Naïve 日本 🙂<|im_end|>\n\tdef f(x):\r\n    return x**2\n"
)


def ask(port: int, path: str, body: Any = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"http://{HOST}:{port}/{path}", data)
    request.add_header("Content-Type", "application/json")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return json.load(reply)


def wait_for(server: subprocess.Popen[bytes], port: int) -> None:
    while server.poll() is None:
        try:
            ask(port, "health")
        except OSError:
            time.sleep(0.5)
        else:
            return
    raise SystemExit("llama-server did not start")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--work", type=Path, default=Path("out-gguf"))
    args = parser.parse_args()
    folder = args.work / f"{Path(args.model).name}-F32"
    quantize(args.model, folder, type="F32", eval_samples=0)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    inputs = tokenizer.apply_chat_template(CHAT, add_generation_prompt=True, return_tensors="pt")
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype="float32")
    length = inputs["input_ids"].shape[1]
    answer = model.generate(**inputs, do_sample=False, max_new_tokens=32)[0, length:]
    expected = {
        "tokens": tokenizer.encode(TEXT),
        "prompt length": length,
        "answer": tokenizer.decode(answer, skip_special_tokens=True),
    }
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    flags = f"--host {HOST} --port {port} -c 512 -t 1 --log-disable".split()
    with subprocess.Popen(["llama-server", "-m", next(folder.glob("*.gguf")), *flags]) as server:
        try:
            wait_for(server, port)
            tokens = ask(port, "tokenize", {"content": TEXT, "add_special": True})["tokens"]
            request = {"messages": CHAT, "temperature": 0, "max_tokens": 32}
            reply = ask(port, "v1/chat/completions", request)
        finally:
            server.terminate()
    found = {
        "tokens": tokens,
        "prompt length": reply["usage"]["prompt_tokens"],
        "answer": reply["choices"][0]["message"]["content"],
    }
    if found != expected:
        raise SystemExit(f"llama-server gave {found}\nand transformers {expected}")
    print(f"The same tokens, prompt length and answer: {found['answer']!r}")


if __name__ == "__main__":
    main()
