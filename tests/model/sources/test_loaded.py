import pytest
import torch
from tiny import auto_class, byte_tokenizer, tensors_of

from gptq2d_quant import UserError
from gptq2d_quant.model.sources import open_source


@pytest.mark.parametrize("kind", ["llama", "gpt2", "gpt_neox", "mixtral", "deepseek_v3", "llava"])
def test_a_loaded_model_shows_what_saving_it_would_write(kind, models, tmp_path):
    model = auto_class(kind).from_pretrained(models(kind)).train()
    config, before = model.config.to_dict(), {k: t.clone() for k, t in model.state_dict().items()}
    source = open_source(model, tokenizer=byte_tokenizer(False))
    tensors = dict(source.read(source.headers))
    assert source.side_files()
    assert (source.folder / "tokenizer.json").is_file()
    assert model.training
    assert model.config.to_dict() == config

    model.save_pretrained(tmp_path)
    saved = open_source(tmp_path)
    torch.testing.assert_close(tensors, tensors_of(tmp_path), rtol=0, atol=0)
    assert list(source.headers) == list(saved.headers)
    assert (source.fingerprint(), source.config) == (saved.fingerprint(), saved.config)
    for tensor in tensors.values():
        tensor.zero_()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    source.check_unchanged()
    source.close()
    assert not source.folder.exists()


def test_training_during_a_run_is_an_error(models):
    model = auto_class("llama").from_pretrained(models())
    source = open_source(model)
    with torch.no_grad():
        model.model.norm.weight += 1
    with pytest.raises(UserError, match=r"model\.norm\.weight changed during the run"):
        source.check_unchanged()


def test_adapters_that_are_not_merged_get_the_cure(models):
    model = auto_class("llama").from_pretrained(models())
    mlp = model.model.layers[0].mlp
    mlp.up_proj = torch.nn.ModuleDict({"base_layer": mlp.up_proj})  # as PEFT wraps a layer
    with pytest.raises(UserError, match="merge_and_unload"):
        open_source(model)


def test_other_things_are_not_models(models):
    for thing in (torch.nn.Linear(1, 1), 5, models() / "config.json"):
        with pytest.raises(UserError, match="must be a folder, a Hub name or a loaded"):
            open_source(thing)
    with pytest.raises(UserError, match="tokenizer goes with a loaded model"):
        open_source(models(), tokenizer=byte_tokenizer(False))
