"""Weights reach the device as the checkpoint has them, with no more copies than their form needs."""

import jax.numpy as jnp
import numpy as np
import pytest
from safetensors.numpy import load_file

from tiny_checkpoints import write_checkpoint
from vps_jax import VPSError
from vps_models.checkpoint import open_checkpoint
from vps_models.checkpoint.parameters import parameters
from vps_models.decoder.loading import load_params


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("family", ["gpt2", "qwen2"])
def test_each_parameter_is_its_tensor_and_outlives_the_file(tmp_path, family, dtype):
    checkpoint = open_checkpoint(write_checkpoint(tmp_path / "tiny", family))
    expected = {
        p.path: checkpoint.read(p.name).T if p.kind == "kernel" else checkpoint.read(p.name)
        for p in parameters(checkpoint.architecture)
    }
    params = load_params(checkpoint, jnp.dtype(dtype), None)
    (tmp_path / "tiny" / "model.safetensors").write_bytes(b"")
    for path, tensor in expected.items():
        np.testing.assert_array_equal(np.asarray(params[path]), tensor.astype(dtype), strict=True)


def test_a_tensor_is_the_same_when_threads_read_it_in_pieces(tmp_path, monkeypatch):
    folder = write_checkpoint(tmp_path / "tiny")
    checkpoint, tensors = open_checkpoint(folder), load_file(folder / "model.safetensors")
    monkeypatch.setattr("vps_models.checkpoint.stored._PIECE_BYTES", 5001)
    for name in checkpoint.shapes:
        np.testing.assert_array_equal(checkpoint.read(name), tensors[name], strict=True)
    (folder / "model.safetensors").write_bytes(b"other weights")
    with pytest.raises(VPSError, match="has changed"):
        checkpoint.read("model.embed_tokens.weight")


def test_a_cpu_keeps_a_tensor_where_it_was_read(tmp_path, monkeypatch):
    checkpoint = open_checkpoint(write_checkpoint(tmp_path / "tiny", "gpt2"))
    tensors = {name: checkpoint.read(name) for name in checkpoint.shapes}
    monkeypatch.setattr(checkpoint, "read", tensors.get)
    params = load_params(checkpoint, jnp.dtype("float32"), None)
    if params["norm/scale"].device.platform != "cpu":
        pytest.skip("an accelerator has memory of its own")
    for path, name in {
        "embed_tokens/embedding": "model.embed_tokens.weight",
        "layers_0/mlp/up_proj/kernel": "model.layers.0.mlp.up_proj.weight",
    }.items():
        assert params[path].unsafe_buffer_pointer() == tensors[name].ctypes.data
