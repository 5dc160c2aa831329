import shutil

import pytest
import torch
from tiny import bytes_of, edit_config, edit_weights, load, logits, tensors_of, with_values

from gptq2d_quant.formats import writer
from gptq2d_quant.model.folds import find_folds
from gptq2d_quant.model.layers import find_layers
from gptq2d_quant.model.segments import Segments
from gptq2d_quant.model.sources import open_source
from gptq2d_quant.model.streamed import StreamedModel

LLAMA = {
    "q_proj k_proj v_proj": "input_layernorm",
    "o_proj": "v_proj",
    "gate_proj up_proj": "post_attention_layernorm",
    "down_proj": "up_proj",
}
EXPECTED = {
    "llama": LLAMA,
    "qwen2": LLAMA,
    "gemma3_text": LLAMA | {"gate_proj up_proj": "pre_feedforward_layernorm"},
    "phi3": {
        "qkv_proj": "input_layernorm",
        "o_proj": "qkv_proj",
        "gate_up_proj": "post_attention_layernorm",
        "down_proj": "gate_up_proj",
    },
    "gpt_neox": {  # GELU does not pass a scaling on
        "query_key_value": "input_layernorm",
        "dense": "query_key_value",
        "dense_h_to_4h": "post_attention_layernorm",
    },
    "opt": {
        "k_proj v_proj q_proj": "self_attn_layer_norm",
        "out_proj": "v_proj",
        "fc1": "final_layer_norm",
        "fc2": "fc1",
    },
    # The router, which stays dense, reads the second norm too.
    "qwen3_moe": {key: maker for key, maker in LLAMA.items() if key != "gate_proj up_proj"},
}


def folds_of(folder, dtype="auto", ignore="nothing"):
    """The last block's folds, by the layers' short names."""
    model = StreamedModel(open_source(str(folder)), torch.device("cpu"), dtype)
    layers = find_layers(model)[0]
    with model.trunk():
        chosen = [layer for layer in layers if ignore not in layer.name]
        folds = find_folds(Segments(model, layers, torch.arange(5, 21)), chosen, layers)

    def short(part):
        return getattr(part, "name", part).removesuffix(".weight").rpartition(".")[2]

    return {" ".join(map(short, f.readers)): short(f.maker) for f in folds if f.readers[0].block}


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("kind", EXPECTED)
def test_the_folds_of_known_architectures_are_found(kind, dtype, models):
    assert folds_of(models(kind), dtype) == EXPECTED[kind]


def test_a_clamp_that_ordinary_values_never_reach_rules_a_fold_out(models, monkeypatch):
    from transformers.models.llama.modeling_llama import LlamaMLP

    def clamped(self, x):
        return self.down_proj(self.act_fn(self.gate_proj(x)) * self.up_proj(x).clamp(-10, 10))

    monkeypatch.setattr(LlamaMLP, "forward", clamped)
    assert folds_of(models()).keys() == LLAMA.keys() - {"down_proj"}


def test_a_clamp_in_a_later_block_alone_rules_its_fold_out(models, monkeypatch):
    from transformers.models.llama.modeling_llama import LlamaDecoderLayer

    build = LlamaDecoderLayer.__init__

    def clamping(self, config, layer_idx):
        build(self, config, layer_idx)
        if layer_idx:
            self.mlp.down_proj.register_forward_pre_hook(lambda _, args: args[0].clamp(-1, 1))

    folder = models()
    monkeypatch.setattr(LlamaDecoderLayer, "__init__", clamping)
    assert folds_of(folder).keys() == LLAMA.keys() - {"down_proj"}


def test_a_dense_reader_rules_a_fold_out_even_if_the_output_does_not_show_it(models, tmp_path):
    def silence(tensors):
        for block in range(2):
            tensors[f"model.layers.{block}.self_attn.o_proj.weight"].zero_()

    model = edit_weights(shutil.copytree(models(), tmp_path / "model"), silence)
    assert "input_layernorm" in folds_of(model).values()
    assert "input_layernorm" not in folds_of(model, ignore="k_proj").values()


@pytest.fixture
def uneven(models, tmp_path):
    """A model whose gains, biases and channels all differ, as a trained one's do."""

    def change(tensors):
        generator = torch.Generator().manual_seed(0)
        for key, tensor in tensors.items():
            noise = torch.randn(tensor.shape[-1], generator=generator)
            if tensor.ndim == 1:
                tensor += 0.3 * noise
            elif "proj" in key or "dense" in key:
                tensor *= (0.7 * noise - 0.5).exp()

    def make(kind, **changes):
        return edit_weights(shutil.copytree(models(kind, **changes), tmp_path / kind), change)

    return make


@pytest.mark.parametrize("kind", EXPECTED)
def test_balancing_keeps_the_function_and_lowers_kl(kind, uneven, run, dequantized):
    model, settings = uneven(kind), {"eval_samples": 8, "group_size": 32}
    plain = run(model, "plain", balance=False, **settings)[1]
    out, report = run(model, **settings)
    expected = logits(with_values(load(model, kind), dequantized))
    assert torch.allclose(logits(load(out, kind)), expected, atol=1e-4)
    assert report["evaluation"]["kl"]["mean"] < 0.8 * plain["evaluation"]["kl"]["mean"]
    assert not any(layer["balanced"] for layer in plain["layers"])


def test_readers_are_balanced_all_or_none(uneven, run, dequantized):
    """With no keys, the queries get no gradient and so no factors."""
    model = edit_weights(
        uneven("llama"), lambda t: t["model.layers.0.self_attn.k_proj.weight"].zero_()
    )
    out, report = run(model, sketch="yaqa-b")
    plain = {layer["name"] for layer in report["layers"] if not layer["balanced"]}
    assert plain == {f"model.layers.0.self_attn.{name}_proj" for name in "qkv"}
    assert torch.allclose(
        logits(load(out)), logits(with_values(load(model), dequantized)), atol=1e-4
    )


def test_multipliers_that_no_fold_undoes_are_never_written(run, monkeypatch):
    fold_in = writer.fold_in
    monkeypatch.setattr(writer, "fold_in", lambda model, folds, *rest: fold_in(model, (), *rest))
    with pytest.raises(RuntimeError, match="no fold undoes"):
        run()


def test_a_resumed_run_keeps_its_folds_though_trials_would_now_fail(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    expected = bytes_of(run(output="unbroken", tune_steps=1)[0])
    with monkeypatch.context() as patch:
        patch.setattr(writer.Writer, "write_block", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(tune_steps=1)
    monkeypatch.setattr("gptq2d_quant.model.folds._Trial.holds", lambda *_: False)
    assert bytes_of(run(tune_steps=1)[0]) == expected


@pytest.mark.parametrize("declared", ["bfloat16", "float32"])
def test_sixteen_bit_gains_are_divided_exactly(declared, uneven, run, dequantized):
    model = edit_config(uneven("llama", dtype=torch.bfloat16), dtype=declared)
    before, after = tensors_of(model), tensors_of(run(model, format="dense")[0])
    layer, values = next(pair for pair in dequantized.items() if "0.mlp.gate" in pair[0].name)
    norm = "model.layers.0.post_attention_layernorm.weight"
    assert not after[norm].equal(before[norm])
    found, expected = after[layer.parameter].float() * after[norm], values * before[norm]
    slopes = (found * expected).sum(0) / expected.square().sum(0)
    assert (slopes - 1).square().mean().sqrt() < 6e-4  # rounded gains would be off by 1.6e-3


def test_ignored_and_finely_coded_layers_take_up_no_multipliers(models, run):
    out, report = run(ignore=["k_proj", "v_proj"], overrides={"up_proj": {"bits": 8}})
    balanced = {layer["role"] for layer in report["layers"] if layer["balanced"]}
    assert balanced == {"mlp.gate_proj", "mlp.up_proj"}
    before, after = tensors_of(models()), tensors_of(out)
    assert all(
        after[key].equal(before[key]) for key in before if "v_proj" in key or "input_" in key
    )
