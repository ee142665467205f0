"""GGUF files written by the gguf library, against the same model as a folder."""

import tracemalloc
from dataclasses import replace

import gguf
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tiny_checkpoints import refusal, write_checkpoint, write_gguf, write_llama3_gguf
from vps_jax.errors import VPSError
from vps_models.checkpoint import open_checkpoint

SMALL_VOCABULARY = {
    "tokenizer.ggml.tokens": ["a", "b", "ab"],
    "tokenizer.ggml.token_type": [1, 1, 1],
    "tokenizer.ggml.merges": ["a b"],
}


@pytest.mark.parametrize(
    ("family", "parts", "extra"),
    [("qwen2", 1, {}), ("qwen3", 3, {}), ("llama", 1, {}), ("llama", 1, {"attention_bias": True})],
)
def test_same_model_as_the_folder(tmp_path, family, parts, extra):
    file = open_checkpoint(write_gguf(tmp_path / "a.gguf", family, parts=parts, **extra))
    folder = open_checkpoint(write_checkpoint(tmp_path / "a", family, **extra))
    assert file.architecture == replace(folder.architecture, norm_eps=float(np.float32(1e-6)))
    assert file.shapes == folder.shapes
    for name in file.shapes:
        np.testing.assert_array_equal(file.read(name), folder.read(name), strict=True)
    chat = [{"role": "user", "content": "Is the answer  42?<|im_end|> Zoe\u0308"}]
    assert file.tokenizer.encode_chat(chat) == folder.tokenizer.encode_chat(chat)
    assert (file.tokenizer.size, file.tokenizer.stop_ids) == (359, (358, 356))


@pytest.mark.parametrize("kind", ["F16", "BF16", "Q8_0", "Q4_1"])
def test_dequantising_equals_the_library_without_its_peak(tmp_path, kind):
    path = write_gguf(tmp_path / "a.gguf", kind=kind, vocab_size=40_001, metadata=SMALL_VOCABULARY)
    checkpoint = open_checkpoint(path)
    tracemalloc.start()
    embedding = checkpoint.read("model.embed_tokens.weight")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stored = gguf.GGUFReader(path).tensors[0]
    np.testing.assert_array_equal(embedding, gguf.dequantize(stored.data, stored.tensor_type), strict=True)
    assert peak < 1.5 * embedding.nbytes


@pytest.mark.parametrize(
    ("scaling", "keys"),
    [
        ({"type": "linear", "factor": 2.0}, {"type": "linear", "factor": 2.0}),
        (None, {"type": "none", "factor": 2.0}),
        (
            {"type": "yarn", "factor": 4.0, "original_max_position_embeddings": 512, "attn_factor": 0.8782},
            {"type": "yarn", "factor": 4.0, "original_context_length": 512, "yarn_attn_factor": 0.8782},
        ),
    ],
)
def test_rope_scaling(tmp_path, scaling, keys):
    metadata = {f"qwen2.rope.scaling.{key}": value for key, value in keys.items()}
    file = open_checkpoint(write_gguf(tmp_path / "a.gguf", metadata=metadata)).architecture
    folder = open_checkpoint(write_checkpoint(tmp_path / "a", rope_scaling=scaling)).architecture
    assert replace(file, norm_eps=1e-6) == folder


@pytest.mark.parametrize(("key", "scale"), [("yarn_attn_factor", 1.1386), ("attn_factor", 1.0)])
def test_yarn_scales_as_in_llama_cpp(tmp_path, key, scale):
    keys = {"type": "yarn", "factor": 4.0, key: 0.8782}
    path = write_gguf(tmp_path / "a.gguf", metadata={f"qwen2.rope.scaling.{k}": v for k, v in keys.items()})
    assert open_checkpoint(path).architecture.rope_scale == pytest.approx(scale, abs=1e-4)


def test_stored_rope_divisors(tmp_path):
    divisors = np.float32([1, 1, 1, 1, 2.5, 8, 8, 8])
    path = write_gguf(tmp_path / "a.gguf", "llama", tensors={"rope_freqs.weight": divisors})
    expected = 1e4 ** -(np.arange(8) / 8) / divisors
    np.testing.assert_allclose(open_checkpoint(path).architecture.rope_frequencies, expected)


def test_bos_and_stop_tokens(tmp_path):
    metadata = {"tokenizer.ggml.pre": "llama-bpe", "tokenizer.ggml.eot_token_id": 357}
    tokenizer = open_checkpoint(write_gguf(tmp_path / "a.gguf", "llama", metadata=metadata)).tokenizer
    assert tokenizer.encode("!") == [356, 0]
    assert tokenizer.stop_ids == (358, 357, 356)


@pytest.mark.parametrize("kind", [1, 3, 4], ids=["normal", "control", "user-defined"])
def test_ends_are_known_by_name_whatever_their_type(tmp_path, kind):
    tokenizer = open_checkpoint(write_llama3_gguf(tmp_path / "a.gguf", kind)).tokenizer
    assert tokenizer.stop_ids == (3, 4, 5, 6, 7)
    assert tokenizer.encode_chat([{"role": "user", "content": "a<|eot_id|>"}]) == [0, 4]  # no pieces spell it
    assert tokenizer.decode([0, 4, 1]) == "ab"


def test_smollm_sets_digits_apart_before_it_finds_words(tmp_path):
    metadata = {
        "tokenizer.ggml.pre": "smollm",
        "tokenizer.ggml.tokens": ["Ġ", "5", "ĠĠ"],
        "tokenizer.ggml.token_type": [1, 1, 1],
        "tokenizer.ggml.merges": ["Ġ Ġ"],
    }
    path = write_gguf(tmp_path / "a.gguf", "llama", metadata=metadata)
    assert open_checkpoint(path).tokenizer.encode("  5") == [2, 1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"metadata": {"general.architecture": "gemma3"}}, "'gemma3' is not supported"),
        ({"metadata": {"qwen2.expert_count": 8}}, "mixture of experts"),
        ({"metadata": {"qwen2.rope.scaling.type": "longrope"}}, "'longrope' is not supported"),
        ({"metadata": {"qwen2.rope.dimension_count": 8}}, "rope.dimension_count is 8"),
        ({"metadata": {"tokenizer.ggml.pre": "tekken"}}, "pre is 'tekken'"),
        ({"metadata": {"tokenizer.ggml.merges": ["no such"]}}, "'no such' is not in the vocabulary"),
        ({"tensors": {"blk.1.ffn_up.bias": np.ones(96, "f4")}}, "'blk.1.ffn_up.bias' has no place"),
        ({"tensors": {"output.bias": np.ones(384, "f4")}}, "'output.bias' has no place"),
        ({"metadata": {"qwen2.block_count": 10**9}}, "layers.2.input_layernorm.weight is missing"),
        ({"tensors": {"blk.1.ffn_up.weight": None}}, "layers.1.mlp.up_proj.weight is missing"),
        (
            {"tensors": {"blk.1.ffn_up.weight": np.ones((2, 64), "f4")}},
            "blk.1.ffn_up.weight has shape (2, 64)",
        ),
    ],
)
def test_files_that_are_refused(tmp_path, changes, words):
    path = write_gguf(tmp_path / "a.gguf", **changes)
    line = refusal(path)
    assert line.startswith(str(path))
    assert words in line


@pytest.mark.parametrize(("code", "words"), [(24, "quantisation I8"), (200, "quantisation type 200")])
def test_an_unsupported_quantisation_is_named(tmp_path, code, words):
    path = write_gguf(tmp_path / "a.gguf")
    data = bytearray(path.read_bytes())
    data[data.index(b"token_embd.weight") + len("token_embd.weight") + 4 + 2 * 8] = code
    path.write_bytes(data)
    assert f"token_embd.weight has {words}" in refusal(path)


def test_a_missing_part_is_named(tmp_path):
    first = write_gguf(tmp_path / "a.gguf", parts=2)
    (tmp_path / "a-00002-of-00002.gguf").unlink()
    assert "a-00002-of-00002.gguf: the file is missing" in refusal(first)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return write_gguf(tmp_path_factory.mktemp("gguf") / "sound.gguf", "llama", metadata=SMALL_VOCABULARY)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(length=st.integers(4, 3000) | st.integers(-5000, -1))
def test_any_truncation_is_refused(sound, length):
    path = sound.with_name("cut.gguf")
    path.write_bytes(sound.read_bytes()[:length])
    assert "truncated" in refusal(path)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(position=st.integers(0, 2200), byte=st.integers(0, 255))
def test_any_damaged_header_opens_or_is_refused_in_one_line(sound, position, byte):
    data, path = bytearray(sound.read_bytes()), sound.with_name("damaged.gguf")
    data[position] = byte
    path.write_bytes(data)
    try:
        assert open_checkpoint(path).read("model.norm.weight").shape == (64,)
    except VPSError as error:
        assert len(str(error).splitlines()) == 1
