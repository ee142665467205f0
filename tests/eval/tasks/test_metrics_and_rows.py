"""`metric=`, rows in memory, `style="raw"` and the preview, on models that are a few lines of Python."""

import json

import numpy as np
import pyarrow as pa
import pytest

import vps_eval
from vps_jax import VPSError

pytestmark = pytest.mark.slow

ROWS = [
    {"question": f"{i} and Mary gave it to", "choices": [" Mary", " Jonathan"], "answer": 0}
    for i in range(20)
]


class Scorer:
    """Gives the first continuation `lead` nats more than the others, and a little more on later prompts."""

    def __init__(self, lead):
        self.lead, self.fingerprint, self.asked = lead, f"lead {lead}", []

    def score(self, items):
        self.asked += items
        return [[-9 + self.lead * (1 + len(p) / 100)] + [-9.0] * (len(c) - 1) for p, c in items]


def margin(row):
    return row["logprobs"][0] - row["logprobs"][1]


def run(model=None, arm=None, data=ROWS, **options):
    arms = {"more": arm or Scorer(2)}
    return vps_eval.evaluate("arc", model or Scorer(1), arms, data=data, **{"style": "raw"} | options)


def test_a_function_decides_where_accuracy_cannot(tmp_path):
    plain, judged = run(out=tmp_path), run(out=tmp_path, metric=margin)
    assert plain.summary["arms"]["more"]["versus"]["baseline"]["acc"]["difference"] == 0
    test = judged.summary["arms"]["more"]["versus"]["baseline"]["margin"]
    assert test["difference"] == pytest.approx(np.mean([1 + len(row["question"]) / 100 for row in ROWS]))
    assert judged.summary["primary_metric"] == "margin" and "margin" in judged.verdict
    assert judged.summary["outcome"] != plain.summary["outcome"]
    assert all(row["margin"] == margin(row) for row in vps_eval.load_run(tmp_path).items().to_pylist())


def test_an_edited_function_replaces_its_stored_values(tmp_path):
    run(out=tmp_path, metric=lambda row: 1.0)
    assert set(run(out=tmp_path, metric=lambda row: 2.0).items()["custom"].to_pylist()) == {2.0}


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_renamed_function_leaves_no_column_behind(tmp_path, is_finished):
    run(out=tmp_path / "run", metric=lambda row: 1.0)
    run(out=tmp_path / "run", metric=margin)
    if not is_finished:
        (tmp_path / "run" / "summary.json").unlink()
    expected = run().items()
    assert run(reuse=tmp_path / "run").items() == expected
    assert run(out=tmp_path / "run").items() == vps_eval.load_run(tmp_path / "run").items() == expected


def test_compare_tests_a_function_only_if_it_judged_both_runs():
    def judged(offset, lead):
        return run(arm=Scorer(lead), metric=lambda row: margin(row) + offset)

    first = judged(0, lead=2)
    assert vps_eval.compare(first, judged(0, lead=3)).summary["primary_metric"] == "custom"
    for other in (judged(5, lead=2.5), run()):
        result = vps_eval.compare(first, other)
        assert result.summary["primary_metric"] == "acc" and "This says nothing of custom" in result.verdict


def test_bools_get_the_test_of_a_share():
    def is_sure(row):
        return np.float32(margin(row)) > 2

    assert run(metric=is_sure).summary["arms"]["more"]["versus"]["baseline"]["is_sure"]["up"] == 20


def test_a_name_puts_one_of_the_tasks_metrics_first():
    assert run().summary["metrics"] == ["acc", "acc_norm"]
    assert run(metric="acc_norm").summary["metrics"] == ["acc_norm", "acc"]


def correct(row):
    return True


@pytest.mark.parametrize(
    "metric, message",
    [
        ("acc_nrom", "no metric 'acc_nrom'.*acc_norm"),
        (lambda row: row["logits"], "raised KeyError.*a row has id, arm"),
        (lambda row: "yes", "returned 'yes'"),
        (lambda row: None, "returned None"),
        (lambda row: float("nan"), "returned nan"),
        (correct, "rename the function"),
        (3, "metric is a int"),
    ],
)
def test_a_bad_metric_is_refused_before_a_model_is_opened(tmp_path, metric, message):
    with pytest.raises(VPSError, match=message):
        vps_eval.evaluate("arc", tmp_path / "no model", data="demo", metric=metric)


def test_a_config_cannot_name_a_function(tmp_path):
    (config := tmp_path / "c.toml").write_text('[options]\nmetric = "mine.py:margin"\n')
    with pytest.raises(VPSError, match="could import code"):
        run(config=config)


def test_a_function_from_a_file_picks_a_sweeps_winner(tiny, tmp_path):
    (file := tmp_path / "sweep_metrics.py").write_text(
        "def high(row): return row['logprobs'][0]\ndef low(row): return -row['logprobs'][0]\n"
    )
    options = {"data": ROWS[:4], "style": "raw", "out": tmp_path / "run"}
    best = [
        vps_eval.sweep("arc", tiny, {"gamma": [0.2, 0.8]}, metric=f"{file}:{name}", **options).config.gamma
        for name in ("high", "low")
    ]
    assert sorted(best) == [0.2, 0.8]


@pytest.mark.parametrize("answer", ["A. x ", " a", "\n", "B"])
def test_raw_texts_reach_the_model_as_they_stand(tmp_path, capsys, answer):
    row = {"question": " Pick (A) or (B):\n", "choices": ["A. x ", " a", "a", "\n"], "answer": answer}
    (file := tmp_path / "raw.jsonl").write_text(json.dumps(row))
    result = run(model := Scorer(1), data=file)
    assert model.asked[-1] == (row["question"], row["choices"])
    assert result.items()["gold"][0].as_py() == {"A. x ": "A", " a": "B", "\n": "D", "B": "B"}[answer]
    assert r"prompt        ' Pick (A) or (B):\n'" in capsys.readouterr().err


def test_the_preview_shows_what_is_scored(capsys):
    run(style="cloze")
    shown = capsys.readouterr().err
    assert r"'Question: 0 and Mary gave it to\nAnswer:'" in shown and "' Mary'  (gold)" in shown
    assert "A. " not in shown


def test_rows_in_any_form_are_the_same_items_as_a_file(tmp_path):
    datasets = pytest.importorskip("datasets")
    (file := tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    arrays = [row | {"choices": np.array(row["choices"]), "answer": np.int64(0)} for row in ROWS]
    expected = run(data=file).items()
    for data in (ROWS, arrays, pa.Table.from_pylist(ROWS), datasets.Dataset.from_list(ROWS)):
        assert run(data=data).items() == expected


@pytest.mark.parametrize(
    "data, message",
    [([], "0 rows"), (["text"], "row 1: found 'text'"), ([{"question": "?"}], "row 1: no"), (3, "is a int")],
)
def test_bad_rows_are_refused(data, message):
    with pytest.raises(VPSError, match=message):
        run(data=data)
