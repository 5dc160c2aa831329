import shutil

import pytest

from gptq2d_quant import UserError
from gptq2d_quant.model.tokenizer import read_tokenizer


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"model_max_length": 32,}', "tokenizer_config.json: Expecting"),
        ('{"model_max_length": "32"}', "model_max_length must be a number, not '32'"),
    ],
)
def test_a_fault_in_the_settings_is_named(models, tmp_path, text, cause):
    folder = shutil.copytree(models(), tmp_path / "model")
    (folder / "tokenizer_config.json").write_text(text)
    with pytest.raises(UserError, match=cause):
        read_tokenizer(folder, False)
