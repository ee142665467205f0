"""The demo's figures are those that scoring and `inspect` give, and a model's text stays text."""

import copy

import numpy as np
import pytest

import vps_eval
from vps_eval.reporting.demo import demo_text, replies_text
from vps_jax import VPSConfig, VPSError
from vps_models import generate, score

pytestmark = pytest.mark.slow

PROMPT, CONFIG = "the best answer", VPSConfig(targets=("up_proj", "down_proj"), gain=9.0)


@pytest.fixture(scope="module")
def shown(tiny):
    return vps_eval.demo(model=tiny, prompt=PROMPT, config=CONFIG)


def test_the_next_tokens_are_each_arms_likeliest_as_scoring_finds_them(tiny, shown):
    ids, vocabulary = tiny.tokenizer.encode(PROMPT), range(tiny.tokenizer.size)
    tokens = shown.summary["next_tokens"]
    for arm, vps in {"baseline": None, "vps": tiny.patch(CONFIG)}.items():
        scored = np.exp(score(tiny, [(ids, [[token] for token in vocabulary])], vps)[0])
        found = sorted((token["probability"][arm] for token in tokens), reverse=True)
        assert found[:5] == pytest.approx(np.sort(scored)[::-1][:5], rel=1e-3)
    assert tokens[0]["probability"]["vps"] != pytest.approx(tokens[0]["probability"]["baseline"], rel=1e-2)


def test_the_replies_are_whole_as_generate_writes_them(tiny, shown):
    wanted = {"prompt": PROMPT}
    for arm, vps in {"baseline": None, "vps": tiny.patch(CONFIG)}.items():
        (reply,) = generate(tiny, [PROMPT], vps, max_new_tokens=48)
        assert len(reply.token_ids) > 1
        wanted[arm] = reply.text
    assert shown.summary["generation"] == wanted and wanted["baseline"] != wanted["vps"]
    summary = shown.summary | {"generation": {"prompt": "", "baseline": "a\x1b[2J", "vps": "b"}}
    assert replies_text(summary) == "The reply without VPS:\n  'a\\x1b[2J'\n\nThe reply with VPS:\n  'b'"


def test_a_blocks_change_is_the_mean_of_its_layers(tiny, shown):
    layers = vps_eval.inspect(tiny, PROMPT, config=CONFIG, raw=True).layers
    sizes = [layers[f"layers_1/mlp/{name}"]["relative_size"] for name in CONFIG.targets]
    assert list(shown.summary["blocks"]) == ["layers_0", "layers_1"]
    assert shown.summary["blocks"]["layers_1"] == pytest.approx(np.mean(sizes))
    assert f"{100 * np.mean(sizes):.1f}\n" in repr(shown)


def test_the_two_rows_and_the_sentence_count_the_records(shown):
    right = {"baseline": set(), "vps": set()}
    for record in shown.items().to_pylist():
        right[record["arm"]] |= {record["id"]} if record["correct"] else set()
    before, after = right.values()
    text = " ".join(repr(shown).split())
    assert f"corrects {len(after - before)} and spoils {len(before - after)}" in text
    assert f"without VPS {len(before)} of 24 with VPS {len(after)} of 24" in text


def test_a_gain_is_left_to_the_verdict_with_its_checks(shown):
    summary = shown.summary | {"outcome": "unattributed", "verdict": "Not credited."}
    assert "Not credited." in demo_text(summary) and "corrects" not in demo_text(summary)


def test_an_arm_that_also_has_scales_does_not_pass_for_vps(shown):
    summary = copy.deepcopy(shown.summary)
    summary["arms"]["vps"]["changes"] = ["scales on 4 layers"]
    assert "with VPS" in repr(shown) and "with VPS" not in demo_text(summary).partition("\n\n")[2]


def test_control_characters_are_spelt_out(shown):
    summary = copy.deepcopy(shown.summary)
    summary["next_tokens"][0]["text"] = summary["prompt"] = "\x1b[2J\n\u202e"
    summary["run"]["model"]["name"] = "\x1b[2J"
    text = demo_text(summary)
    assert text.count(r"'\x1b[2J\n\u202e'") == 2 and text.replace("\n", "").isprintable()


def test_without_strength_nothing_moves(tiny):
    result = vps_eval.demo(model=tiny, prompt=PROMPT, set={"gain": 0}, replies=False)
    assert all(len(set(token["probability"].values())) == 1 for token in result.summary["next_tokens"])
    assert result.summary["blocks"] == {} and "corrects 0 and spoils 0" in " ".join(repr(result).split())


def test_an_empty_prompt_is_refused_before_any_model_is_opened():
    with pytest.raises(VPSError, match="the prompt is empty"):
        vps_eval.demo(model="no such model", prompt=" ")
