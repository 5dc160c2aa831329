"""What can be checked with no llama.cpp. transformers has a GGUF loader of its own."""

import gguf
import pytest
import torch
import transformers
from gguf_toys import FAMILIES, WIDE, assigned, convert, opened, read_logits, toy, types_in
from tiny import edit_weights, load, logits, with_values

from gptq2d_quant.errors import UserError
from gptq2d_quant.formats.gguf import Gguf
from gptq2d_quant.formats.gguf.container import GgufFile


@pytest.mark.parametrize("kind", FAMILIES)
def test_a_file_reads_back_as_the_rounded_model(tmp_path, kind):
    folder = toy(tmp_path / "model", kind)
    path, values = convert(folder, "Q4_0")
    assert path.name == "model-Q4_0.gguf"
    assert {layer.role for layer in values} >= {"embedding"}
    expected = logits(with_values(load(folder), values))
    torch.testing.assert_close(read_logits(path, folder), expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("kind", ["mistral", "qwen2"])
def test_transformers_loads_the_same_values(tmp_path, kind):
    folder = toy(tmp_path / "model", kind, **WIDE)
    path, values = convert(folder, "Q4_K_M")
    loaded = transformers.AutoModelForCausalLM.from_pretrained(
        path.parent, gguf_file=path.name, dtype=torch.float32
    )
    expected = logits(with_values(load(folder), values))
    torch.testing.assert_close(logits(loaded), expected, rtol=0, atol=1e-4)


def test_a_mix_has_its_favoured_layers_fallbacks_and_overrides(tmp_path):
    folder = toy(tmp_path / "model", "mistral", **WIDE | {"intermediate_size": 96})
    types = types_in(convert(folder, "Q4_K_M", {"0.self_attn.q_proj": "iq4_xs"})[0])
    expected = {
        "token_embd": "Q4_K", "output": "Q6_K", "output_norm": "F32", "blk.0.attn_q": "IQ4_XS",
        "blk.0.attn_v": "Q4_K", "blk.1.attn_v": "Q6_K", "blk.0.ffn_down": "Q5_0",
        "blk.1.ffn_down": "Q8_0",
    }  # fmt: skip
    assert {name: types[f"{name}.weight"] for name in expected} == expected
    assert "Q4_K to Q5_0 at width 96" in Gguf("Q4_K_M").warnings(opened(folder), {}, [])[0]


def test_types_come_from_another_file(tmp_path):
    folder = toy(tmp_path / "model", "mixtral")
    first, _ = convert(folder, "Q5_0", {"k_proj": "q4_1", "w2": "iq4_nl"})
    again, _ = convert(folder, None, types_from=str(first))
    assert types_in(again) == types_in(first)
    assert types_in(again)["blk.1.ffn_down_exps.weight"] == "IQ4_NL"
    with pytest.raises(UserError, match="of another model"):
        convert(toy(tmp_path / "other"), None, types_from=str(first))
    with pytest.raises(UserError, match="need one type"):
        assigned(opened(folder), Gguf("Q4_0"), {"experts.0.w2": "q8_0"})


def test_shards_keep_to_their_limit_and_read_as_one_file(tmp_path):
    folder = toy(tmp_path / "model")
    first, _ = convert(folder, "F16", max_shard_size=60_000)
    files = sorted(first.parent.iterdir())
    assert first.name == f"model-F16-00001-of-{len(files):05d}.gguf"
    assert len(files) > 3
    assert max(file.stat().st_size for file in files) <= 60_000
    assert read_logits(first.parent, folder).equal(read_logits(convert(folder, "F16")[0], folder))
    files[1].unlink()
    with pytest.raises(UserError, match="no such GGUF file"):
        read_logits(first, folder)


def test_a_tied_model_is_read_with_the_files_own_head(tmp_path):
    tied = toy(tmp_path / "tied", "qwen2")
    untied = toy(tmp_path / "untied", "qwen2", tie_word_embeddings=False)
    torch.testing.assert_close(read_logits(convert(untied)[0], tied), logits(load(untied)))


def test_files_of_other_models_and_cut_files_are_refused(tmp_path):
    folder = toy(tmp_path / "model")
    path, _ = convert(folder)
    for other, message in (
        (toy(tmp_path / "a", "qwen2"), "holds a llama model"),
        (toy(tmp_path / "b", intermediate_size=32), "has shape"),
        (toy(tmp_path / "c", num_hidden_layers=1), "that the original has not"),
    ):
        with pytest.raises(UserError, match=message):
            read_logits(path, other)
    for length in (0, 100, path.stat().st_size - 100):
        (tmp_path / "cut.gguf").write_bytes(path.read_bytes()[:length])
        with pytest.raises(UserError, match="not a whole GGUF file"):
            read_logits(tmp_path / "cut.gguf", folder)


def test_f16_refuses_to_overflow(tmp_path):
    folder = edit_weights(toy(tmp_path / "model"), lambda t: t["lm_head.weight"].mul_(1e6))
    with pytest.raises(UserError, match="use BF16"):
        convert(folder, "F16")
    head = GgufFile(convert(folder, "BF16")[0]).values("output.weight")
    assert head.equal(load(folder).lm_head.weight.bfloat16().float())


YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32}


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("opt", {}, "--gguf-template"),
        ("llama", {"hidden_act": "relu"}, "hidden_act"),
        ("llama", {"rope_parameters": YARN | {"beta_fast": 8.0}}, "beta_fast"),
        ("qwen3_moe", {"norm_topk_prob": False}, "norm_topk_prob"),
        ("gemma2", {"query_pre_attn_scalar": 256}, "query_pre_attn_scalar"),
        ("gemma3_text", {"layer_types": ["full_attention", "sliding_attention"]}, "layer_types"),
    ],
)
def test_what_llama_cpp_would_run_differently_is_refused(tmp_path, kind, changes, message):
    with pytest.raises(UserError, match=message):
        assigned(opened(toy(tmp_path / "model", kind, **changes)), Gguf("Q8_0"))


def test_an_ignored_sliding_window_is_warned_of(tmp_path):
    model = opened(toy(tmp_path / "model", "mistral", sliding_window=5))
    assert "past 5 tokens" in Gguf("Q8_0").warnings(model, {}, [])[0]


@pytest.mark.parametrize(("kind", "mix"), [("llama", "F16"), ("gpt2", "BF16"), ("mixtral", "F32")])
def test_a_template_gives_the_file_that_the_family_does(tmp_path, kind, mix):
    folder = toy(tmp_path / "model", kind)
    template = str(convert(folder, mix)[0])
    ours, built_in = (
        GgufFile(convert(folder, "Q4_0", **options)[0]) for options in ({"template": template}, {})
    )
    assert ours.entries == built_in.entries
    assert all(ours.values(name).equal(built_in.values(name)) for name in ours.entries)
    assert ours.metadata() == built_in.metadata()


def test_a_template_of_other_weights_is_refused(tmp_path):
    folder = toy(tmp_path / "model")
    template, rounded = (str(convert(folder, mix)[0]) for mix in ("F16", "Q8_0"))
    with pytest.raises(UserError, match="must be F32, F16 or BF16"):
        convert(folder, "Q4_0", template=rounded)
    edit_weights(folder, lambda t: t["model.layers.1.self_attn.v_proj.weight"][3].add_(0.01))
    with pytest.raises(UserError, match=r"other weights.*layers\.1\.self_attn\.v_proj"):
        convert(folder, "Q4_0", template=template)


def test_tensors_of_unproved_origin_are_copied_and_left_alone(tmp_path):
    folder = toy(tmp_path / "model")
    template, _ = convert(folder)
    changed = ("blk.0.attn_norm.weight", "blk.1.ffn_down.weight")
    for tensor in gguf.GGUFReader(template, "r+").tensors:
        if tensor.name in changed:
            tensor.data[:] = tensor.data[..., ::-1].copy()
    path, values = convert(folder, "Q4_0", template=str(template))
    assert all(GgufFile(path).values(k).equal(GgufFile(template).values(k)) for k in changed)
    assert "model.layers.1.mlp.down_proj" not in {layer.name for layer in values}
    format, model = Gguf("Q4_0", template=str(template)), opened(folder)
    assert "model.layers.0.input_layernorm.weight" in format.fixed(model)
    assert "attn_norm.weight, ffn_down.weight could not be" in format.warnings(model, {}, [])[0]
