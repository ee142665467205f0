"""`compare` on sample logs that lm-evaluation-harness itself wrote."""

import json
import shutil

import pytest
from harness_logs import write_logs, write_tasks

from vps_eval import compare, report
from vps_jax import VPSError

pytestmark = pytest.mark.slow

pytest.importorskip("lm_eval")


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    write_tasks(folder / "tasks")
    return folder, [
        write_logs(folder / "tasks", folder / side, skill) for side, skill in (("a", 0.5), ("b", 0.9))
    ]


def file_of(logs, side, task):
    return next((logs[0] / side).glob(f"*/samples_{task}_2*"))


def edited(logs, side, task, folder, edit):
    """Returns a copy of a log, without its results file, whose rows `edit` has changed."""
    source = file_of(logs, side, task)
    rows = edit([json.loads(line) for line in source.read_bytes().splitlines()])
    (folder / source.name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return folder / source.name


def test_every_figure_is_the_harnesss_own(logs, tmp_path):
    folder, figures = logs
    result = compare(folder / "a", folder / "b")
    assert list(result.summary["tasks"]) == ["balanced", "both", "last_word", "prose", "written"]
    rows = {(row["task"], row["arm"]): row for row in result.table().to_pylist()}
    for arm, expected in zip(("A:model", "B:model"), figures, strict=True):
        for task, reported in expected.items():
            for key in (key for key in reported if "," in key and "stderr" not in key):
                assert rows[task, arm][key.removesuffix(",none")] == pytest.approx(reported[key]), (task, key)
    primaries = [task["primary_metric"] for task in result.summary["tasks"].values()]
    assert primaries == ["mcc", "acc", "perplexity", "word_perplexity", "exact_match,last"]
    assert result.summary["outcome"] == "differ" and "model_args (pretrained=skill0.5 to" in " ".join(
        repr(result).split()
    )
    assert result.items().num_rows == 2 * 192
    for ending in ("html", "tex", "md", "csv"):
        assert "written" in report(result, tmp_path / f"report.{ending}").read_text()


def test_a_log_does_not_differ_from_itself_in_another_order_or_under_another_name(logs, tmp_path):
    copy = edited(logs, "a", "large", tmp_path, lambda rows: [*reversed(rows), rows[0]]).rename(
        tmp_path / "mine.jsonl"
    )
    result = compare(file_of(logs, "a", "large"), copy)
    assert result.verdict.startswith("Nothing differs") and result.summary["items"] == 60


def test_only_shared_documents_and_tasks_are_compared_and_the_rest_are_named(logs, tmp_path):
    edited(logs, "b", "large", tmp_path, lambda rows: [row | {"prompt_hash": "other"} for row in rows[:45]])
    result = compare(logs[0] / "a", tmp_path)
    warnings = "\n".join(result.summary["warnings"])
    assert "15 of its 60 documents" in warnings and "the prompts differ for 45" in warnings
    assert "This says nothing of balanced, last_word, prose, small_one and written" in result.verdict


def with_results(logs, folder, edit):
    """Copies both sides into `folder`, and has `edit` change each one's results, given those and the side."""
    for side in "ab":
        shutil.copytree(logs[0] / side, folder / side)
        path = next((folder / side).glob("*/results*"))
        results = json.loads(path.read_text())
        edit(results, side)
        path.write_text(json.dumps(results))


def test_a_reducer_of_the_tasks_own_is_not_taken_for_the_default(logs, tmp_path):
    def edit(results, side):
        results["configs"]["balanced"]["metric_list"][0]["aggregation"] = "def mine(items): ..."
        as_functions = {"metric": "def acc(items): ...", "aggregation": "def mine(items): ..."}
        results["configs"]["large"]["metric_list"][0] = as_functions

    with_results(logs, tmp_path, edit)
    for task, tested, untested in [("balanced", "acc", "mcc"), ("large", "acc_norm", "acc")]:
        result = compare(*(file_of([tmp_path], side, task) for side in "ab"))
        assert result.summary["metrics"] == [tested] and f"This says nothing of {untested}," in result.verdict


def test_a_direction_is_also_read_from_the_results(logs, tmp_path):
    def edit(results, side):
        results["higher_is_better"]["large"]["acc"] = False

    with_results(logs, tmp_path, edit)
    declared = compare(*(file_of([tmp_path], side, "large") for side in "ab")).summary["declared"]
    assert (declared["acc"]["better"], declared["acc_norm"]["better"]) == (-1, 1)


def test_a_groups_weights_are_found_when_one_sides_tasks_score_alike(logs, tmp_path):
    def edit(results, side):
        for task in ("both", "small_one", "large") if side == "a" else ():
            results["results"][task]["acc,none"] = 0.5

    with_results(logs, tmp_path, edit)
    for log in [*tmp_path.glob("*/*/samples_balanced*")]:  # which is slow to test
        log.unlink()
    weights = compare(tmp_path / "a", tmp_path / "b").summary["tasks"]["both"]["weights"]
    assert weights == {"small_one": 0.5, "large": 0.5}


@pytest.mark.parametrize(
    ("changes", "outcome", "words"),
    [
        ({"filtered_resps": [["nan", "False"]] * 2}, "inconclusive", "failed"),
        ({"acc": float("nan")}, "inconclusive", "failed"),
        ({"filtered_resps": [["-1.0", "False"]] * 2}, "no_difference", "tied on 30 of 60"),
    ],
)
def test_the_verdict_reports_failures_and_ties(logs, tmp_path, changes, outcome, words):
    copy = edited(logs, "a", "large", tmp_path, lambda rows: [row | changes for row in rows[:30]] + rows[30:])
    result = compare(file_of(logs, "a", "large"), copy)
    assert result.summary["outcome"] == outcome and words in result.verdict


@pytest.mark.parametrize("count", [30, 60])
def test_a_nan_in_another_metric_leaves_the_document_in_the_verdict(logs, tmp_path, count):
    def edit(rows):
        return [row | {"acc_norm": float("nan")} for row in rows[:count]] + rows[count:]

    first = file_of(logs, "a", "large")
    result, whole = (
        compare(first, edited(logs, "b", "large", tmp_path, edit)),
        compare(first, file_of(logs, "b", "large")),
    )
    tests = [each.summary["arms"]["B:model"]["versus"]["A:model"]["acc"] for each in (result, whole)]
    assert tests[0] == tests[1] and result.summary["outcome"] == "differ" and result.table().num_rows == 2
    assert f"acc_norm is not a finite number on {count}" in report(result, tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: [rows[0] | {"doc_hash": "x"}, *rows[1:]], "document 0 is another document"),
        (lambda rows: [rows[0] | {"target_hash": "x"}, *rows[1:]], "document 0 has another right answer"),
        (lambda rows: [*rows, rows[3] | {"acc": 0.5}], "line 61: document 3 is there twice"),
        (lambda rows: [row | {"doc_id": 100 + row["doc_id"]} for row in rows], "no document in common"),
        (lambda rows: [row | {"filter": "other"} for row in rows], "no metric is in both logs"),
        (lambda rows: [row["doc"] for row in rows], "line 1: doc_id is missing"),
        (lambda rows: [rows[0] | {"acc": None}, *rows[1:]], "document 0 has acc = None"),
        (lambda rows: [], "it is empty"),
    ],
)
def test_logs_that_cannot_be_paired_are_refused(logs, tmp_path, edit, message):
    with pytest.raises(VPSError, match=message):
        compare(file_of(logs, "a", "large"), edited(logs, "b", "large", tmp_path, edit))


def test_other_tasks_and_ambiguous_folders_are_refused(logs, tmp_path):
    large = file_of(logs, "a", "large")
    with pytest.raises(VPSError, match=r"is of large, and .* is of prose"):
        compare(large, file_of(logs, "b", "prose"))
    with pytest.raises(VPSError, match="is no sample log"):
        compare(large, tmp_path)
    for side in "ab":
        shutil.copy(file_of(logs, side, "large"), tmp_path)
    with pytest.raises(VPSError, match="holds 2 logs of large"):
        compare(large, tmp_path)
