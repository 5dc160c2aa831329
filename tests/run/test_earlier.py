"""Folders from the first release, whose runs had no `balance` and other presets."""

import json

import pytest
from tiny import bytes_of

from gptq2d_quant import UserError
from gptq2d_quant.formats.writer import Writer
from gptq2d_quant.settings.schema import PRESETS


def as_first_release(path):
    record = json.loads(path.read_text())
    del record["run"]["balance"]
    path.write_text(json.dumps(record))


@pytest.mark.parametrize("preset", ["default", "best"])
def test_an_unfinished_run_ends_as_it_began(preset, run, tmp_path, monkeypatch):
    write = Writer.write_block

    def fail_at_block_0(self, block, *parts):
        if not block:
            raise KeyboardInterrupt
        write(self, block, *parts)

    with monkeypatch.context() as patch:
        patch.setitem(PRESETS, "best", {"drift": 0.5, "tune_steps": 2})
        expected = bytes_of(run(output="unbroken", preset=preset, balance=False)[0])
        patch.setattr(Writer, "write_block", fail_at_block_0)
        with pytest.raises(KeyboardInterrupt):
            run(preset=preset, balance=False)
    as_first_release(tmp_path / "out" / ".gptq2d-work" / "run.json")
    with pytest.raises(UserError, match=r"balance \(False then, True now\)"):
        run(preset=preset, balance=True)
    assert bytes_of(run(preset=preset)[0]) == expected


def test_a_finished_run_is_still_finished_until_it_is_overwritten(run):
    out = run(balance=False)[0]
    as_first_release(out / "report.json")
    before = bytes_of(out)
    assert bytes_of(run()[0]) == before
    assert bytes_of(run(overwrite=True)[0]) == bytes_of(run(output="new")[0]) != before
