import mmap
import re
from pathlib import Path

import pytest
import torch

from gptq2d_quant import cpu


def flags_at(address):
    pattern = r"^([0-9a-f]+)-([0-9a-f]+) .*?^VmFlags:(.*?)$"
    mappings = re.findall(pattern, Path("/proc/self/smaps").read_text(), re.M | re.S)
    return next(f.split() for low, high, f in mappings if int(low, 16) <= address < int(high, 16))


@pytest.mark.skipif(
    not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="no huge pages"
)
def test_huge_pages_are_asked_for_unless_the_user_refuses_them(monkeypatch):
    fresh = torch.frombuffer(mmap.mmap(-1, 8 << 20), dtype=torch.uint8)
    for setting, asked in (("0", False), ("1", True)):
        monkeypatch.setenv("THP_MEM_ALLOC_ENABLE", setting)
        assert ("hg" in flags_at(cpu.on_huge_pages(fresh).data_ptr())) == asked
