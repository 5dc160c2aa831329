"""A folder plays the Hub, and another its cache."""

import shutil
from fnmatch import fnmatch
from types import SimpleNamespace

import huggingface_hub as hub
import pytest
from safetensors import safe_open

from gptq2d_quant import UserError
from gptq2d_quant.model.sources import open_source

COMMIT = "a" * 40


@pytest.fixture
def snapshot(tmp_path, monkeypatch):
    """Where the cache keeps org/name."""
    repository = tmp_path / "cache" / "models--org--name"
    (repository / "snapshots" / COMMIT).mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(COMMIT)
    monkeypatch.setattr(hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    return repository / "snapshots" / COMMIT


def test_weights_are_downloaded_together_when_the_first_is_read(models, snapshot, monkeypatch):
    remote, calls = models(shard="100kB"), []
    sizes = {path.name: path.stat().st_size for path in remote.iterdir()} | {"pytorch_model.bin": 9}
    files = [SimpleNamespace(rfilename=name, size=size) for name, size in sizes.items()]

    def download(name, revision, allow_patterns):
        calls.append([n for n in sizes if any(fnmatch(n, pattern) for pattern in allow_patterns)])
        for file in calls[-1]:
            shutil.copy(remote / file, snapshot)
        return snapshot

    def metadata(name, file, revision):
        with safe_open(remote / file, "pt") as shard:
            parts = {key: shard.get_slice(key) for key in shard.offset_keys()}
        tensors = {
            key: SimpleNamespace(shape=part.get_shape(), dtype=part.get_dtype(), data_offsets=k)
            for k, (key, part) in enumerate(parts.items())
        }
        return SimpleNamespace(tensors=tensors)

    monkeypatch.setattr(hub, "model_info", lambda *_, **__: SimpleNamespace(siblings=files))
    monkeypatch.setattr(hub, "snapshot_download", download)
    monkeypatch.setattr(hub, "parse_safetensors_file_metadata", metadata)
    source, local = open_source("org/name"), open_source(remote)
    shards = [name for name in sizes if name.endswith(".safetensors")]
    assert source.headers == local.headers
    assert not list(snapshot.glob("*.safetensors"))
    assert source.download_size == sum(sizes[name] for name in shards)
    assert source.fingerprint() == local.fingerprint()
    assert calls[1:] == [shards]
    assert source.download_size == 0


def test_offline_the_cache_serves_or_the_hub_is_blamed(models, snapshot):
    shutil.copytree(models(shard="100kB"), snapshot, dirs_exist_ok=True)
    source = open_source("org/name")
    assert (source.on_hub, source.folder.name) == (True, COMMIT)
    assert source.fingerprint() == open_source(models()).fingerprint()
    next(snapshot.glob("*.safetensors")).unlink()
    with pytest.raises(UserError, match="not all in the cache, and the Hub did not answer"):
        open_source("org/name")
