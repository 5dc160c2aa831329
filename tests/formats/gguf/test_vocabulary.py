import pytest
from gguf import TokenType
from gguf_toys import byte_level_tokenizer, edit_json, piece_tokenizer

from gptq2d_quant.errors import UserError
from gptq2d_quant.formats.gguf.vocabulary import describe_vocabulary


def described(folder, rows):
    keys, warnings = describe_vocabulary(folder, rows, None)
    return {key.rpartition(".")[2]: value for key, value in keys.items()}, warnings


@pytest.fixture
def tuned(tmp_path):
    """The folder of a tokenizer with tokens added by fine-tuning, and the first one's number."""
    tokenizer = byte_level_tokenizer(tmp_path, "qwen2")
    first = len(tokenizer)
    tokenizer.add_tokens(["<|stop|>", "<|im_end|>", "<|halt|>", "<|quit|>"], special_tokens=True)
    tokenizer.add_tokens(["<think>"])
    tokenizer.chat_template = {"default": "{{ messages }}", "tool-use": "{{ tools }}"}
    tokenizer.save_pretrained(tmp_path)
    return tmp_path, first


def test_added_tokens_padding_and_templates(tuned):
    folder, first = tuned
    keys, warnings = described(folder, first + 7)
    assert (keys["pre"], keys["add_bos_token"], warnings) == ("qwen2", False, [])
    assert keys["tokens"][first + 3 : first + 6] == ["<|quit|>", "<think>", f"[PAD{first + 5}]"]
    kinds = [TokenType.CONTROL, TokenType.USER_DEFINED, TokenType.UNUSED, TokenType.UNUSED]
    assert keys["token_type"][first + 3 :] == kinds
    assert (keys["chat_template"], keys["tool_use"]) == ("{{ messages }}", "{{ tools }}")


def test_an_embedding_may_lack_added_tokens_and_no_others(tuned):
    folder, first = tuned
    keys, warnings = described(folder, first + 4)
    assert len(keys["tokens"]) == first + 4
    assert "no rows for <think>" in warnings[0]
    with pytest.raises(UserError, match="the embedding only"):
        described(folder, first - 1)


def test_end_tokens_take_the_slots_that_they_need(tuned):
    folder, first = tuned
    (folder / "generation_config.json").write_text("{}")
    edit_json(folder / "generation_config.json", eos_token_id=list(range(first, first + 4)))
    keys, warnings = described(folder, first + 5)
    assert [keys[f"{slot}_token_id"] for slot in ("eos", "eot", "eom")] == [2, first, first + 2]
    assert "will not stop at <|quit|>" in warnings[0]


@pytest.mark.parametrize("prefix", [False, True])
def test_pieces_need_no_sentencepiece_model(tmp_path, prefix):
    keys, _ = described(tmp_path, len(piece_tokenizer(tmp_path, prefix)))
    assert (keys["model"], keys["add_space_prefix"], keys["add_bos_token"]) == ("llama", prefix, 1)
    assert keys["token_type"][:4] == [TokenType.UNKNOWN, *[TokenType.CONTROL] * 2, TokenType.BYTE]
    assert keys["scores"][-1] < keys["scores"][-20]


@pytest.mark.parametrize(
    "change",
    [
        {"pre_tokenizer": {"type": "Whitespace"}},
        {"normalizer": {"type": "Lowercase"}},
        {"pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": True, "trim_offsets": True}},
    ],
)
def test_an_unknown_pre_tokenizer_is_refused(tuned, change):
    folder, first = tuned
    edit_json(folder / "tokenizer.json", **change)
    with pytest.raises(UserError, match="pre-tokenizer"):
        described(folder, first + 5)


def test_a_model_with_no_tokenizer_is_refused(tmp_path):
    with pytest.raises(UserError, match="this model has none"):
        described(tmp_path, 10)
