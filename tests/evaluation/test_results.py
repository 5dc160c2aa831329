import json
import shutil

import pytest
import torch
import yaml
from tiny import load

from gptq2d_quant import UserError, evaluate
from gptq2d_quant.cli import main


def test_scores_equal_a_direct_computation(models, run, ids_file, capsys):
    out, report = run(bits=3, eval_samples=8)
    line = ["eval", str(models()), str(out), "--data", str(ids_file), "--seq-len", "32", "--json"]
    capsys.readouterr()
    assert main(line) == 0
    found = json.loads(capsys.readouterr().out)
    ids = torch.tensor([json.loads(row)["input_ids"] for row in ids_file.read_text().splitlines()])
    with torch.no_grad():
        before, after = (load(folder)(ids, labels=ids) for folder in (models(), out))
    kl = torch.distributions.kl_divergence(
        *(torch.distributions.Categorical(logits=o.logits) for o in (before, after))
    )
    assert found["kl"]["mean"] == pytest.approx(float(kl.mean()), rel=1e-3)
    assert found["kl"]["stderr"] == pytest.approx(float(kl.mean(1).std() / 4), rel=1e-3)
    assert found["perplexity_original"]["mean"] == pytest.approx(float(before.loss.exp()), rel=1e-4)
    assert found["perplexity_quantized"]["mean"] == pytest.approx(float(after.loss.exp()), rel=1e-4)
    agreement = (before.logits.argmax(-1) == after.logits.argmax(-1)).float().mean()
    assert found["top1_agreement"]["mean"] == pytest.approx(float(agreement), abs=0.005)
    # The run's own figure comes from the windows after those that it calibrated on.
    assert report["evaluation"]["kl"]["mean"] == pytest.approx(float(kl[8:].mean()), rel=1e-3)


def test_the_model_writes_held_out_text_when_the_source_has_none(run):
    assert run(samples=16, eval_samples=2)[1]["evaluation"]["text"] == "text that the model wrote"


def test_eval_needs_comparable_models(models):
    assert evaluate(models(), models(), samples=1, seq_len=8)["kl"]["mean"] == 0
    with pytest.raises(UserError, match="cannot be compared"):
        evaluate(models(), models(vocab_size=300))


def test_pages_hold_names_as_text_and_no_paths_or_data(models, run, tmp_path):
    model = shutil.copytree(models(), tmp_path / "<img src=x>`|{{7*7}}")
    (model / "README.md").write_text("---\nlicense: apache-2.0\n---\nThe original card.")
    data = tmp_path / "<script>.txt"
    data.write_text("a confidential sentence\n" * 20)
    out = run(model, calibration=data, eval_samples=1, work_dir=tmp_path / "scratch")[0]
    page, card = ((out / name).read_text(encoding="utf-8") for name in ("report.html", "README.md"))
    for name in ("report.html", "README.md", "report.json", "gptq2d.yaml", "config.json"):
        text = (out / name).read_text(encoding="utf-8")
        assert "confidential" not in text
        assert str(tmp_path) not in text
    assert "&lt;img src=x&gt;`|{{7*7}}" in page
    assert not any(markup in page for markup in ("<img", "<script", "http"))
    assert "`` <img src=x>`\\|{{7*7}} ``" in card
    assert yaml.safe_load(card.split("---")[1])["license"] == "apache-2.0"
    assert page.count("hsl(") == 14
    assert (out / "README.original.md").read_text().endswith("The original card.")
