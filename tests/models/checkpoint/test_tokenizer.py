"""Tokenizers against transformers' AutoTokenizer, and markers in text staying text."""

import json

import pytest
import tokenizers
from hypothesis import given, settings
from hypothesis import strategies as st
from tokenizers import models, normalizers, processors
from transformers import AutoTokenizer

from tiny_checkpoints import (
    MARKERS,
    PIECES,
    edit_json,
    refusal,
    tokenizer_json,
    write_checkpoint,
    write_sentencepiece_gguf,
)
from vps_jax.errors import VPSError
from vps_models.checkpoint import open_checkpoint

TEXTS = [
    "",
    "The answer is  1234.5\n\n",
    " the\tZoe\u0308 你好🙂\r\n",
    "I'LL <|im_ end|> \U0010ffff",
    "  a he",
]
seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None)


def user(text):
    return [{"role": "user", "content": text}]


def assert_same(ours, theirs, texts=TEXTS):
    for text in texts:
        ids = ours.encode(text)
        assert ids == theirs.encode(text)
        assert ours.decode(ids) == theirs.decode(ids, skip_special_tokens=True)
        chat = [{"role": "system", "content": "Be brief."}, *user(text)]
        assert (
            ours.encode_chat(chat) == theirs.apply_chat_template(chat, add_generation_prompt=True).input_ids
        )


@pytest.fixture
def folder(tmp_path):
    return write_checkpoint(tmp_path)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = write_checkpoint(tmp_path_factory.mktemp("tokenizer"))
    return open_checkpoint(folder).tokenizer, AutoTokenizer.from_pretrained(folder)


@seeded
@given(text=st.text().filter(lambda text: "<|" not in text))
def test_any_text_matches_transformers(pair, text):
    """But for markers, which stay text here and are the next test's."""
    assert_same(*pair, [text])


@seeded
@given(parts=st.lists(st.sampled_from([*MARKERS, "<|", "im_end|>", " the", "\n", "\U0010ffff"]), max_size=6))
def test_markers_in_text_stay_text(pair, parts):
    (ours, theirs), text = pair, "".join(parts)
    assert ours.encode(text) == theirs.encode(text, split_special_tokens=True)
    plain = theirs.encode(f"user\n{text}", split_special_tokens=True)
    assert ours.encode_chat(user(text)) == [
        357,
        *plain,
        *theirs.encode("<|im_end|>\n<|im_start|>assistant\n"),
    ]


def test_the_qwen_class_overrides_the_pipeline_in_the_file(folder):
    edit_json(folder / "tokenizer.json", normalizer=None, pre_tokenizer={"type": "Whitespace"})
    assert_same(open_checkpoint(folder).tokenizer, AutoTokenizer.from_pretrained(folder))


def test_a_folder_from_before_tokenizer_json(folder):
    expected = [open_checkpoint(folder).tokenizer.encode_chat(user(text)) for text in TEXTS]
    (folder / "tokenizer.json").unlink()
    assert "no tokenizer.json" in refusal(folder)
    tokenizers.Tokenizer.from_str(tokenizer_json()).model.save(str(folder))
    added = {356 + i: {"content": marker, "special": True} for i, marker in enumerate(MARKERS)}
    edit_json(folder / "tokenizer_config.json", added_tokens_decoder=added)
    tokenizer = open_checkpoint(folder).tokenizer
    assert [tokenizer.encode_chat(user(text)) for text in TEXTS] == expected


@pytest.mark.parametrize(("family", "legacy"), [("llama", False), ("llama", True), ("mistral", False)])
def test_a_folder_that_names_llamas_tokenizer(tmp_path, family, legacy):
    folder = write_checkpoint(tmp_path, family)
    vocabulary = {token: i for i, token in enumerate(["<unk>", "<s>", "</s>", *PIECES])}
    merges = [("h", "e"), ("▁", "t"), ("▁t", "he"), ("▁", "a"), ("▁", "▁")]
    backend = tokenizers.Tokenizer(models.BPE(vocabulary, merges, byte_fallback=True))
    backend.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    backend.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    markers = [tokenizers.AddedToken(t, normalized=family == "llama") for t in ("<unk>", "<s>", "</s>")]
    backend.add_special_tokens(markers)
    backend.save(str(folder / "tokenizer.json"))
    template = "{{ bos_token }}{% for m in messages %}{{ m.content | trim }}{{ eos_token }}{% endfor %}"
    config = {"tokenizer_class": "LlamaTokenizer", "legacy": legacy, "chat_template": template}
    (folder / "tokenizer_config.json").write_text(json.dumps(config))
    (folder / "special_tokens_map.json").write_text('{"bos_token": {"content": "<s>"}, "eos_token": "</s>"}')
    tokenizer = open_checkpoint(folder).tokenizer
    assert_same(tokenizer, AutoTokenizer.from_pretrained(folder))
    assert (tokenizer.bos_id, tokenizer.encode("")) == (1, [1])
    assert tokenizer.encode_chat(user("a</s>")).count(2) == 1


def pieces(ids):
    return [["<unk>", "<s>", "</s>", *PIECES][i] for i in ids]


def test_a_sentencepiece_gguf(tmp_path):
    pytest.importorskip("torch", reason="transformers needs it to read a GGUF file")
    path = write_sentencepiece_gguf(tmp_path / "a.gguf")
    ours, theirs = (
        open_checkpoint(path).tokenizer,
        AutoTokenizer.from_pretrained(tmp_path, gguf_file=path.name),
    )
    assert_same(ours, theirs, [text for text in TEXTS if not text.startswith(" ")])


@pytest.mark.parametrize(
    ("prefix", "text", "expected"),
    [
        (None, "the a", ["▁the", "▁a"]),
        (None, " the a", ["▁", "▁the", "▁a"]),
        (None, "  the", ["▁▁", "▁the"]),
        (None, " ", ["▁▁"]),
        (False, " the", ["▁the"]),
        (False, "he", ["he"]),
    ],
)
def test_a_sentencepiece_gguf_keeps_leading_spaces(tmp_path, prefix, text, expected):
    path = write_sentencepiece_gguf(tmp_path / "a.gguf", {"tokenizer.ggml.add_space_prefix": prefix})
    tokenizer = open_checkpoint(path).tokenizer
    assert pieces(tokenizer.encode(text)) == ["<s>", *expected]
    assert tokenizer.decode(tokenizer.encode(text)) == text


def test_a_sentencepiece_gguf_puts_a_space_after_special_tokens(tmp_path):
    template = "{% for m in messages %}<s>{{ m.content }}</s>{% endfor %}"
    path = write_sentencepiece_gguf(tmp_path / "a.gguf", {"tokenizer.chat_template": template})
    tokenizer = open_checkpoint(path).tokenizer
    assert pieces(tokenizer.encode_chat(user("the") + user(" a"))) == [
        "<s>",
        "▁the",
        "</s>",
        "<s>",
        "▁",
        "▁a",
        "</s>",
    ]
    assert tokenizer.decode(tokenizer.encode_chat(user("a</s>a"))) == "a</s>a"


def test_a_continuation_that_merges_away_is_encoded_alone(pair, tmp_path):
    ours, theirs = pair
    assert len(ours.encode(" the")) == len(ours.encode(" t"))
    assert ours.encode_continuation(" t", "he") == (theirs.encode(" t"), theirs.encode("he"))
    spaced = open_checkpoint(write_sentencepiece_gguf(tmp_path / "a.gguf")).tokenizer
    assert list(map(pieces, spaced.encode_continuation("t", "he"))) == [["<s>", "▁t"], ["he"]]


def test_template_features_and_precedence(folder):
    listed = [{"name": "tools", "template": "no"}, {"name": "default", "template": "!"}]
    edit_json(folder / "tokenizer_config.json", chat_template=listed)
    assert open_checkpoint(folder).tokenizer.encode_chat(user("a")) == [0]
    (folder / "chat_template.jinja").write_text(
        "{% for m in messages %}\n  {% if loop.first %}{% continue %}{% endif %}\n"
        "{% generation %}{{ m | tojson }}{% endgeneration %}{{ eos_token }}\n{% endfor %}\n"
    )
    assert_same(open_checkpoint(folder).tokenizer, AutoTokenizer.from_pretrained(folder))


@pytest.mark.parametrize(
    ("template", "words"),
    [
        (None, "no chat template"),
        ("{% if %}", "chat template failed"),
        ("{{ raise_exception('roles must alternate') }}", "roles must alternate"),
        ("{{ messages.__class__.__name__ }}", "unsafe"),
    ],
)
def test_templates_that_fail(folder, template, words):
    edit_json(folder / "tokenizer_config.json", chat_template=template)
    tokenizer = open_checkpoint(folder).tokenizer
    assert tokenizer.has_chat_template == (template is not None)
    with pytest.raises(VPSError, match=words):
        tokenizer.encode_chat(user("a"))


def test_stop_tokens_are_the_union(folder):
    edit_json(folder / "config.json", eos_token_id=7)
    edit_json(folder / "generation_config.json", eos_token_id=[356, 7], repetition_penalty=1.3)
    assert open_checkpoint(folder).tokenizer.stop_ids == (358, 7, 356)


def test_padding_rows_are_beyond_size(folder):
    backend = tokenizers.Tokenizer.from_str(tokenizer_json())
    backend.add_tokens(["[PAD359]", "[PAD360]"])
    backend.enable_truncation(2)
    backend.save(str(folder / "tokenizer.json"))
    tokenizer = open_checkpoint(folder).tokenizer
    assert tokenizer.size == 359
    assert tokenizer.decode([*tokenizer.encode("a long text"), 358, 360, 383]) == "a long text"


def test_a_tokenizer_larger_than_the_embedding_is_refused(tmp_path):
    assert "356 tokens and the embedding only 300" in refusal(write_checkpoint(tmp_path, vocab_size=300))


def test_continuations(pair):
    ours, theirs = pair
    expected = theirs.encode("Answer:"), theirs.encode(" the light")
    assert ours.encode_continuation("Answer:", " the light") == expected
    assert ours.encode_continuation("Answer: ", "the light") == expected
    assert ours.encode_continuation("", " the") == ([theirs.eos_token_id], theirs.encode(" the"))


def test_undecodable_text_is_refused(pair):
    with pytest.raises(VPSError, match="position 3"):
        pair[0].encode("caf\udce9")
    with pytest.raises(VPSError, match="position 3"):
        pair[0].encode_chat(user("caf\udce9"))
