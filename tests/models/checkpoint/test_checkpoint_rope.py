"""RoPE and attention windows, against transformers' reading of the same config."""

import numpy as np
import pytest
from transformers import AutoConfig
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding

from tiny_checkpoints import write_checkpoint
from vps_models.checkpoint import open_checkpoint

YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 256}
LLAMA3 = YARN | {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}


@pytest.mark.parametrize(
    "config",
    [
        {"rope_theta": 1e6, "rope_scaling": None},
        {"rope_parameters": {"rope_type": "default", "rope_theta": 5e5}},
        {"rope_scaling": {"type": "linear", "factor": 2.0}},
        {"rope_scaling": {"type": "yarn", "factor": 4.0}},
        {"rope_parameters": YARN | {"rope_theta": 1e6}},
        {"rope_scaling": YARN | {"attention_factor": 0.8}},
        {"rope_scaling": YARN | {"beta_fast": 8.0, "beta_slow": 2.0, "truncate": False}},
        {"rope_scaling": YARN | {"mscale": 1.0, "mscale_all_dim": 0.5}},
        {"rope_scaling": LLAMA3, "rope_theta": 5e5},
    ],
)
def test_frequencies_match_transformers(tmp_path, config):
    ours = open_checkpoint(write_checkpoint(tmp_path, "llama", head_dim=64, **config)).architecture
    theirs = LlamaRotaryEmbedding(AutoConfig.from_pretrained(tmp_path))
    np.testing.assert_allclose(ours.rope_frequencies, theirs.inv_freq.numpy(), rtol=2e-6)
    assert ours.rope_scale == pytest.approx(theirs.attention_scaling)


@pytest.mark.parametrize(
    "config",
    [
        {"use_sliding_window": False, "max_window_layers": 0},
        {"use_sliding_window": True, "max_window_layers": 2},
        {"use_sliding_window": True, "max_window_layers": 1},
        {"use_sliding_window": True, "max_window_layers": 0},
        {"use_sliding_window": True, "layer_types": ["sliding_attention", "full_attention"]},
        {"family": "gemma2", "num_hidden_layers": 3},
        {"family": "gemma3_text", "num_hidden_layers": 4, "sliding_window_pattern": 3},
    ],
)
def test_which_layers_slide(tmp_path, config):
    folder = write_checkpoint(tmp_path, sliding_window=32, **config)
    ours, kinds = open_checkpoint(folder).architecture, AutoConfig.from_pretrained(folder).layer_types
    assert ours.sliding_layers == tuple(i for i, kind in enumerate(kinds) if kind == "sliding_attention")
    assert ours.context_length == 1024


def test_yarn_extends_the_context(tmp_path):
    folder = write_checkpoint(tmp_path, rope_scaling=YARN | {"original_max_position_embeddings": 1024})
    assert open_checkpoint(folder).architecture.context_length == 4096
