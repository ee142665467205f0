"""The name `demo`, for a user who has the model of the first two releases. See the hub's tests for the others."""

import hashlib
import json
from pathlib import Path

import pytest

import vps_eval
from tiny_checkpoints import refusal, write_gguf
from vps_models.checkpoint import demo, open_checkpoint
from vps_models.checkpoint.cache import cache_dir


@pytest.fixture
def former(tmp_path, monkeypatch):
    path = write_gguf(tmp_path / "SmolLM2-135M-Instruct.Q4_1.gguf", "llama")
    monkeypatch.setattr(demo, "_SHA256", hashlib.sha256(path.read_bytes()).hexdigest())
    monkeypatch.setenv("VPS_CACHE", str(tmp_path))
    return path


def test_the_cached_file_keeps_its_name_and_fingerprint(former):
    checkpoint = open_checkpoint("demo")
    assert checkpoint.name == "SmolLM2-135M-Instruct (third-party Q4_1 copy)"
    assert checkpoint.fingerprint == open_checkpoint(former).fingerprint


@pytest.mark.parametrize("kept", [0, -1])
def test_a_damaged_file_is_not_silently_replaced_by_another_model(former, kept):
    former.write_bytes(former.read_bytes()[:kept])
    line = refusal("demo")
    assert "damaged" in line and "openai-community/gpt2" in line
    assert former.exists()


@pytest.mark.parametrize(("begun_with", "model"), [(demo.FORMER_NAME, "demo"), (demo.HUB_ID, demo.HUB_ID)])
def test_a_demo_folder_goes_on_with_its_own_model(tmp_path, monkeypatch, begun_with, model):
    def load_model(source, **_):
        raise LookupError(source)

    header = {"format_version": 1, "identity": {"command": "demo"}, "info": {"model": {"name": begun_with}}}
    (tmp_path / "run.json").write_text(json.dumps(header))
    monkeypatch.setattr("vps_eval.experiments.sources.load_model", load_model)
    with pytest.raises(LookupError, match=f"^{model}$"):
        vps_eval.demo(out=tmp_path)


def test_cache_folder(monkeypatch):
    monkeypatch.setenv("VPS_CACHE", "/chosen")
    monkeypatch.setenv("XDG_CACHE_HOME", "/xdg")
    assert cache_dir() == Path("/chosen")
    monkeypatch.delenv("VPS_CACHE")
    assert cache_dir() == Path("/xdg/vps-jax")
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert cache_dir() == Path.home() / ".cache/vps-jax"
