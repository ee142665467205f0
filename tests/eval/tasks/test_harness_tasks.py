"""Tasks of lm-evaluation-harness in experiments: arms, resuming, groups and bad input."""

import json
import subprocess
import sys

import pytest

pytest.importorskip("lm_eval")

from datasets import Dataset
from lm_eval.api.task import ConfigurableTask

import vps_eval
from cli_cases import succeeded
from harness_cases import ROWS, config, write_task
from vps_eval.data import Question
from vps_eval.tasks.group import TaskGroup
from vps_eval.tasks.harness import catalog
from vps_eval.tasks.harness.document_plan import DocumentPlan
from vps_eval.tasks.registry import find_tasks
from vps_jax import VPSError
from vps_models.interface import Answer, Chunk, Plan

pytestmark = pytest.mark.slow

PIQA = [{"goal": f"Goal {i}", "sol1": "good", "sol2": "poor", "label": 0} for i in range(12)]


class Prefers:
    """Scores a continuation with `word` above the others, and replies with that word."""

    def __init__(self, word, offset=0.0):
        self.word, self.offset, self.fingerprint, self.prompts = word, offset, f"{word} {offset}", []

    def score(self, items):
        self.prompts += [prompt for prompt, _ in items]
        return [[self.offset - 5 + 2 * (self.word in text) for text in texts] for _, texts in items]

    def generate(self, prompts, max_new_tokens):
        return [f"{self.word}\nand more" for _ in prompts]


def test_the_verdict_on_a_stock_task_is_true_of_each_arm():
    def outcome(before, after):
        summary = vps_eval.evaluate(
            "harness:piqa", Prefers(before), {"arm": Prefers(after)}, data=PIQA
        ).summary
        assert summary["metrics"] == ["acc", "acc_norm"]
        return summary["arms"]["arm"]["versus"]["baseline"]["acc"]["difference"], summary["outcome"]

    gain, loss, same = outcome("poor", "good"), outcome("good", "poor"), outcome("good", "good")
    assert (gain[0], loss[0], same[0]) == (1, -1, 0) and len({gain[1], loss[1], same[1]}) == 3


@pytest.mark.parametrize("kind", ["continuation", "text", "choices"])
@pytest.mark.filterwarnings("ignore:.*is not tested")
def test_rounding_alone_is_no_effect(tmp_path, kind):
    result = vps_eval.evaluate(
        write_task(tmp_path, kind), Prefers("heat"), {"a": Prefers("heat", 1e-4)}, data=ROWS
    )
    assert result.summary["arms"]["a"]["versus"]["baseline"]["equal"] == "to_rounding"


def test_an_outside_model_gets_no_accuracy_that_it_cannot_know(tmp_path):
    with pytest.warns(UserWarning, match="acc is not tested.*greedy"):
        result = vps_eval.evaluate(write_task(tmp_path, "continuation"), Prefers("heat"), {}, data=ROWS)
    assert result.summary["metrics"] == ["perplexity"] and result.items()["acc"].null_count == len(ROWS)


@pytest.mark.filterwarnings("ignore:.*is not tested")
def test_copies_add_no_evidence_where_a_perplexity_decides(tmp_path):
    def gold_test(rows):
        task, arms = write_task(tmp_path, "continuation"), {"a": Prefers("h")}
        summary = vps_eval.evaluate(task, Prefers("cold"), arms, data=rows).summary
        return summary["arms"]["a"]["versus"]["baseline"]["gold_logprob"]

    assert gold_test(ROWS * 5) == gold_test(ROWS)


def test_an_outside_reply_is_cut_filtered_and_graded(tmp_path):
    task = write_task(tmp_path, "reply")
    result = vps_eval.evaluate(task, Prefers("heat"), {}, data=ROWS, metric="exact_match,guess")
    assert result.summary["metrics"] == ["exact_match,guess", "exact_match,whole"]
    assert result.items()["exact_match,whole"].to_pylist() == [0, 0, 1, 0, 0, 0]
    assert result.items()["exact_match,guess"].to_pylist() == [1, 0, 0, 0, 0, 0]


def test_a_run_resumes_and_extends_and_notices_another_prompt(tmp_path, capsys):
    def run(out, task=None, **options):
        task = task or write_task(tmp_path, "prompts")
        return vps_eval.evaluate(task, Prefers("heat"), {}, data=ROWS, shots=1, out=tmp_path / out, **options)

    whole, items = run("whole"), tmp_path / "whole" / "items.jsonl"
    items.write_text("".join(items.read_text().splitlines(keepends=True)[:2]))
    assert run("whole").items() == whole.items()
    run("part", limit=4)
    assert run("more", reuse=tmp_path / "part").items() == whole.items()
    assert "reused 4 records" in capsys.readouterr().err
    with pytest.raises(VPSError, match="holds another run"):
        run("whole", write_task(tmp_path, "prompts", description="Think. "))


@pytest.mark.parametrize("gen_prefix", [None, "It is"])
@pytest.mark.filterwarnings("ignore:.*draws the shots")
def test_a_document_is_the_same_question_with_shots_and_without(tmp_path, gen_prefix):
    """Otherwise a test with shots would count the documents that chose a sweep's winner without them."""

    def digests(shots):
        task, out = write_task(tmp_path, "choices", gen_prefix=gen_prefix), tmp_path / str(shots)
        vps_eval.evaluate(task, Prefers("heat"), {}, data=ROWS, shots=shots, out=out)
        lines = (out / "questions.jsonl").read_text().splitlines()
        return [Question(**json.loads(line)).digest for line in lines]

    assert digests(2) == digests(0) and len(set(digests(0))) == len(ROWS)


def test_shots_default_to_the_tasks_own(tmp_path):
    for shots, count in [(None, 3), (0, 1)]:
        task, model = write_task(tmp_path, "choices", num_fewshot=2), Prefers("heat")
        vps_eval.evaluate(task, model, {}, data=ROWS, shots=shots)
        assert model.prompts[0].count("Question:") == count


def test_the_stock_gsm8k_takes_its_own_five_shots_from_the_rows_given():
    rows = [{"question": f"What is {i} and 1?", "answer": f"Add.\n#### {i + 1}"} for i in range(8)]
    result = vps_eval.evaluate("harness:gsm8k", Prefers("So 2"), {}, data=rows[:2], shots_data=rows[2:])
    assert result.summary["run"]["num_fewshot"] == 5
    assert result.items()["exact_match,flexible-extract"].to_pylist() == [0, 1]
    assert result.items()["exact_match,strict-match"].to_pylist() == [0, 0]


def test_controls_ablations_and_sweeps_agree_on_an_arm(tiny, tmp_path):
    task, options = write_task(tmp_path, "prompts"), {"data": ROWS, "batch_size": 4}
    single = vps_eval.evaluate(task, tiny, set={"gamma": 0.8}, controls=True, **options)
    assert single.table()["arm"].to_pylist() == ["baseline", "vps", "random", "reversed"]
    expected = {row["id"]: row["logprobs"] for row in single.items().to_pylist() if row["arm"] == "vps"}
    for experiment in (vps_eval.ablate, vps_eval.sweep):
        rows = experiment(task, tiny, {"gamma": [0.2, 0.8]}, **options).items().to_pylist()
        rows = [row for row in rows if row["arm"] == "gamma=0.8"]
        assert len(rows) >= 3
        for row in rows:
            assert row["logprobs"] == pytest.approx(expected[row["id"]], abs=2e-3)


class Batches(Plan):
    def chunks(self, indices):
        self.computed = []

        def chunk(batch):
            def compute(advance):
                self.computed.append(batch)
                yield [Answer(i, 10 * i) for i in batch]

            return Chunk(batch, compute)

        return [chunk(batch) for batch in ([4, 0], [1, 2], [3])]


def test_a_document_waits_for_all_its_batches_and_each_is_computed_once():
    batches = Batches()
    plan = DocumentPlan(
        batches, [range(2), range(2, 4), range(4, 5)], lambda _, some: [a.value for a in some]
    )

    def answers(chunks):
        return {a.item: a.value for chunk in chunks for some in chunk.compute(print) for a in some}

    assert answers(plan.chunks(range(3))) == {0: [0, 10], 1: [20, 30], 2: [40]} and len(batches.computed) == 3
    assert answers(plan.chunks(range(3))[-1:]) == {1: [20, 30]}  # as when a run resumes


def test_a_group_is_expanded_as_it_declares(tmp_path):
    (mmlu,) = find_tasks("harness:mmlu")
    assert isinstance(mmlu, TaskGroup) and (len(mmlu.members), mmlu.weight_by_size, mmlu.metric) == (
        57,
        True,
        "acc",
    )
    group = {"group": "mine", "task": ["piqa", config("choices")]}
    (file := tmp_path / "group.yaml").write_text(json.dumps(group))
    assert [task.name for task in find_tasks(f"harness:{file}")] == ["harness:piqa", "harness:mine::choices"]


def test_a_chosen_metric_decides_for_a_group(tmp_path):
    metrics = [{"metric": "acc"}, {"metric": "acc_norm"}]
    members = [config("choices", task=name, metric_list=metrics) for name in "ab"]
    group = {"group": "both", "task": members, "aggregate_metric_list": [{"metric": "acc"}]}
    (file := tmp_path / "group.yaml").write_text(json.dumps(group))

    def deciding(metric):
        data = {f"harness:both::{name}": ROWS for name in "ab"}
        result = vps_eval.evaluate(f"harness:{file}", Prefers("heat"), {}, data=data, metric=metric)
        return [task["primary_metric"] for task in result.summary["tasks"].values()]

    assert deciding(None) == ["acc"] and deciding("acc_norm") == ["acc_norm"]
    assert deciding(lambda row: row["logprobs"][0]) == ["custom", "custom"]


def graded_by(folder, code, metric=None):
    """Writes a task whose replies the function `grade` in `code` gives a `score`."""
    folder.mkdir(exist_ok=True)
    (folder / "grading.py").write_text(code)
    entry = {"metric": "score", "aggregation": "mean", "higher_is_better": True} | (metric or {})
    write_task(folder, "reply", filter_list=None, metric_list=[entry])
    (folder / "mine.yaml").write_text("include: reply.yaml\nprocess_results: !function grading.grade")
    return f"harness:{folder}/mine.yaml"


HALF_FOR_HEAT = "CREDIT = 0.5\ndef grade(doc, replies): return {'score': CREDIT * ('heat' in replies[0])}"


@pytest.mark.parametrize("higher_is_better, outcome", [(True, "helps"), (False, "hurts")])
def test_the_verdict_follows_the_metrics_direction(tmp_path, higher_is_better, outcome):
    task = graded_by(tmp_path, HALF_FOR_HEAT, {"higher_is_better": higher_is_better})
    result = vps_eval.evaluate(task, Prefers("cold"), {"arm": Prefers("heat")}, data=ROWS)
    assert result.summary["outcome"] == outcome


NAN_FOR_HEAT = """
def grade(doc, replies):
    is_hot = "heat" in replies[0]
    return {"score": float("nan") if is_hot and doc["gold"] else 1, "other": is_hot}
"""


def test_a_nan_never_changes_which_metric_decides(tmp_path):
    task = graded_by(tmp_path, NAN_FOR_HEAT)
    metrics = [
        {"metric": name, "aggregation": "mean", "higher_is_better": True} for name in ("score", "other")
    ]
    write_task(tmp_path, "reply", filter_list=None, metric_list=metrics)

    def run(task, **options):
        return vps_eval.evaluate(task, Prefers("cold"), {"arm": Prefers("heat")}, **options)

    rows = [row | {"question": f"{i}. {row['question']}"} for i, row in enumerate(ROWS * 4)]
    result = run(task, data=rows, out=tmp_path / "run")
    assert (result.summary["primary_metric"], result.summary["outcome"]) == ("score", "inconclusive")
    assert result.summary["arms"]["arm"]["errors"] == 12 and result.flips().num_rows == 12
    assert vps_eval.compare(result, result).summary["primary_metric"] == "score"
    suite = run([task, "harness:piqa"], data={task: rows, "harness:piqa": PIQA}).summary
    assert suite["mean"]["arms"]["arm"]["errors"] == 12

    chosen = run(task, data=rows, metric="other", out=tmp_path / "run").summary
    assert chosen["outcome"] == "helps" and chosen["arms"]["arm"]["score"]["correct"] == 12
    assert any("score is not a finite number on 12" in warning for warning in chosen["warnings"])


def test_nor_does_a_nan_in_a_metric_that_an_outside_model_could_not_know(tiny, tmp_path):
    code = """def grade(doc, responses):
        return dict(score=float("nan") if doc["gold"] else responses[0][1], other=1)"""
    task = graded_by(tmp_path, code)
    metrics = [
        {"metric": name, "aggregation": "mean", "higher_is_better": True} for name in ("score", "other")
    ]
    write_task(tmp_path, "continuation", task="reply", metric_list=metrics)
    summary = vps_eval.evaluate(task, tiny, {}, data=ROWS).summary
    assert (summary["primary_metric"], summary["arms"]["baseline"]["errors"]) == ("score", 3)


@pytest.mark.parametrize(("undefined", "counts"), [("credit", (18, 0, 18)), ("right", (15, 3, 15))])
def test_a_suites_mean_counts_the_failures_of_the_accuracy_that_it_averages(tmp_path, undefined, counts):
    code = f"""def grade(doc, replies):
        return dict(credit=0.5, right=1) | (dict({undefined}=float("nan")) if doc["gold"] else dict())"""
    task = graded_by(tmp_path, code)
    metrics = [
        {"metric": name, "aggregation": "mean", "higher_is_better": True} for name in ("credit", "right")
    ]
    write_task(tmp_path, "reply", filter_list=None, metric_list=metrics)
    result = vps_eval.evaluate(
        [task, "harness:piqa"], Prefers("good"), {}, data={task: ROWS, "harness:piqa": PIQA}
    )
    mean = result.summary["mean"]["arms"]["baseline"]
    assert (mean["n"], mean["errors"], mean["acc"]["correct"]) == counts


@pytest.mark.parametrize("shots", [0, 2])
def test_templates_of_choices_give_the_harnesss_own_requests(tmp_path, shots):
    changes = {
        "doc_to_choice": "{{choices | map('upper') | list}}",
        "fewshot_split": "test",
        "fewshot_config": {"doc_to_choice": "{{[choices[0] ~ '!', text]}}"},
        "metric_list": [{"metric": "acc"}],
    }
    splits = {"test": Dataset.from_list(ROWS)}
    theirs = ConfigurableTask(
        config=config("choices", num_fewshot=shots, custom_dataset=lambda: splits, **changes)
    )
    theirs.set_fewshot_seed(1234)
    theirs.build_all_requests()
    asked = set()

    class Listens(Prefers):
        def score(self, items):
            asked.update((prompt, text) for prompt, texts in items for text in texts)
            return super().score(items)

    vps_eval.evaluate(write_task(tmp_path, "choices", **changes), Listens("heat"), {}, data=ROWS, shots=shots)
    assert asked == {request.args for request in theirs.instances} and len(asked) == 12


def test_what_a_grader_changes_in_a_document_reaches_no_other_arm(tmp_path):
    task = graded_by(tmp_path, "def grade(doc, replies): return {'score': doc.pop('gold', 0)}")
    result = vps_eval.evaluate(task, Prefers("cold"), {"arm": Prefers("heat")}, data=ROWS)
    assert result.table()["score"].to_pylist() == [0.5, 0.5]


def test_an_edit_beside_the_grading_function_is_noticed(tmp_path):
    def run(code, out):
        return vps_eval.evaluate(graded_by(tmp_path / "task", code), Prefers("cold"), {}, data=ROWS, out=out)

    first, edited = run(HALF_FOR_HEAT, tmp_path / "run"), HALF_FOR_HEAT.replace("0.5", "0.25")
    assert run(HALF_FOR_HEAT, tmp_path / "run").items() == first.items()
    with pytest.raises(VPSError, match="holds another run"):
        run(edited, tmp_path / "run")
    assert "graders differ" in vps_eval.compare(first, run(edited, None)).verdict


def test_a_mean_is_compared_with_a_run_in_which_it_was_always_zero(tmp_path):
    task = graded_by(tmp_path, HALF_FOR_HEAT)
    runs = [vps_eval.evaluate(task, Prefers(word), {}, data=ROWS) for word in ("cold", "heat")]
    assert vps_eval.compare(*runs).table()["difference"].to_pylist() == [None, 0.5]


@pytest.mark.parametrize(
    "code, aggregation", [(HALF_FOR_HEAT, "bypass"), ("def grade(*_): return {'score': (1, 2)}", "mean")]
)
def test_a_task_that_gives_no_figure_is_refused_before_a_model_is_opened(tmp_path, code, aggregation):
    with pytest.raises(VPSError, match="none of its metrics can be tested"):
        vps_eval.evaluate(graded_by(tmp_path, code, {"aggregation": aggregation}), "no model", data=ROWS)


def test_a_class_that_says_it_runs_generated_code_is_refused(tmp_path):
    (tmp_path / "runs_code.py").write_text(
        "from lm_eval.api.task import ConfigurableTask\nclass Mine(ConfigurableTask): UNSAFE_CODE = True"
    )
    write_task(tmp_path, "reply")
    (tmp_path / "mine.yaml").write_text("include: reply.yaml\nclass: !function runs_code.Mine")
    with pytest.raises(VPSError, match="runs the code that a model writes"):
        vps_eval.evaluate(f"harness:{tmp_path}/mine.yaml", Prefers("heat"), {}, data=ROWS)


def test_names_lead_to_the_files_of_the_harnesss_own_index():
    index, quick = catalog._full_index(), catalog._stock_files()
    named = {name: entry.yaml_path for name, entry in index.items() if name in quick and entry.yaml_path}
    assert len(named) > 10_000 and {name: quick[name] for name in named} == named


def test_shots_that_may_give_the_answer_away_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="may be shown its own answer"):
        vps_eval.evaluate(write_task(tmp_path, "prompts"), Prefers("heat"), {}, data=ROWS, shots=1)


def test_only_the_named_file_is_read(tmp_path):
    write_task(tmp_path, "choices", task="a_task_beside_it")
    (file := tmp_path / "group.yaml").write_text(json.dumps({"group": "mine", "task": ["a_task_beside_it"]}))
    with pytest.raises(VPSError, match="no task, group or tag 'a_task_beside_it'"):
        find_tasks(f"harness:{file}")


def test_a_stored_run_imports_nothing_of_its_task(tmp_path):
    imported = tmp_path / "imported"
    (tmp_path / "mine.py").write_text(
        f"open({str(imported)!r}, 'w').close()\ndef ask(doc): return doc['text']"
    )
    (tmp_path / "mine.yaml").write_text("include: choices.yaml\ndoc_to_text: !function mine.ask")
    write_task(tmp_path, "choices")
    vps_eval.evaluate(f"harness:{tmp_path}/mine.yaml", Prefers("heat"), {}, data=ROWS, out=tmp_path / "run")
    imported.unlink()
    del sys.modules[str(tmp_path / "mine")]
    assert vps_eval.report(tmp_path / "run").is_file() and not imported.exists()


@pytest.mark.parametrize(
    "task, options, message",
    [
        ("piqaa", {}, "no task, group or tag 'piqaa'; the nearest are piqa"),
        ("nowhere.yaml", {}, "no such file"),
        ("humaneval", {}, "runs the code that a model writes"),
        ("piqa", {}, "cannot load the dataset baber/piqa.*data="),  # the tests are offline
        ("piqa", {"data": PIQA, "shots": 1}, "cannot load the dataset.*shots_data="),
        ("piqa", {"data": ROWS}, "could not read its data.*goal.*has the fields"),
        ("piqa", {"data": "nowhere.jsonl"}, "nowhere.jsonl"),
        ("piqa", {"data": [*PIQA, {"label": "A"}]}, "one type in each field"),
        ("piqa", {"data": PIQA, "metric": "f1"}, "no metric 'f1'"),
        ("piqa", {"data": PIQA, "metric": lambda row: row["f1"]}, "raised KeyError"),
        ("piqa", {"data": PIQA, "style": "letter"}, "--style is not for"),
    ],
)
def test_bad_input_is_refused_before_a_model_is_opened(tmp_path, task, options, message):
    with pytest.raises(VPSError, match=message):
        vps_eval.evaluate(f"harness:{task}", tmp_path / "no model", **options)


def test_a_missing_extra_is_named(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("vps_eval.tasks.harness")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "lm_eval.api.instance", None)
    with pytest.raises(VPSError, match=r"pip install .*\[harness\]"):
        find_tasks("harness:piqa")


def test_the_command_runs_a_task_without_pytorch(tiny_folder, tmp_path):
    (file := tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    words = [
        "eval",
        write_task(tmp_path, "prompts"),
        "--model",
        tiny_folder,
        "--data",
        file,
        "--batch-size",
        4,
    ]
    words = [*map(str, words), "--metric", "acc", "--out", str(tmp_path / "run")]
    code = f"import sys; from vps_eval.cli import run; assert not run({words}); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert vps_eval.load_run(tmp_path / "run").summary["items"] == len(ROWS)


def test_the_command_runs_a_group_and_gives_each_task_its_data(vps, tiny_folder, tmp_path):
    members = [config("prompts"), config("prompts", task="again", description="So ")]
    group = {"group": "both", "task": members, "aggregate_metric_list": [{"metric": "acc"}]}
    (file := tmp_path / "group.yaml").write_text(json.dumps(group))
    (rows := tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    data = [word for name in ("prompts", "again") for word in ("--data", f"harness:both::{name}={rows}")]
    flags = ["--model", tiny_folder, "--batch-size", 4, "--out", tmp_path / "run"]
    status, _, errors = vps("eval", f"harness:{file}", *data, *flags)
    assert status == 0, errors
    assert "harness:both" in vps_eval.load_run(tmp_path / "run").table()["task"].to_pylist()
    status, _, errors = vps("eval", "arc", "harness:piqa", "--data", rows, *flags)
    assert status and "must say which task" in errors


def test_the_command_sweeps_a_group_and_tests_the_folder_on_what_did_not_choose(vps, tiny_folder, tmp_path):
    members = [config("prompts"), config("prompts", task="others")]
    group = {"group": "both", "task": members, "aggregate_metric_list": [{"metric": "acc"}]}
    (tmp_path / "both.yaml").write_text(json.dumps(group))
    (tmp_path / "c.py").write_text("def same(model, n): return model")
    common = [
        f"harness:{tmp_path}/both.yaml",
        "--model",
        tiny_folder,
        "--change",
        f"{tmp_path}/c.py:same",
        "--json",
    ]
    for name in ("prompts", "others"):
        rows = [row | {"question": f"{name}: {row['question']}"} for row in ROWS]
        (tmp_path / f"{name}.json").write_text(json.dumps(rows))
        common += ["--data", f"harness:both::{name}={tmp_path}/{name}.json"]
    swept = json.loads(succeeded(vps("sweep", *common, "--grid", "n=1,2", "--out", tmp_path / "swept")))
    assert swept["sweep"]["best"] == "n=1" and swept["outcome"] == "no_effect"
    tested = json.loads(
        succeeded(vps("eval", *common, "--config", tmp_path / "swept", "--out", tmp_path / "tested"))
    )
    assert swept["tasks"]["harness:both"]["items"] == tested["tasks"]["harness:both"]["items"] == 6


def test_the_command_runs_resumes_and_reports_a_suite_with_a_built_in_task(vps, tiny_folder, tmp_path):
    task, out = write_task(tmp_path, "prompts"), tmp_path / "run"
    (rows := tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    words = ["eval", "arc", task, "--data", f"arc={rows}", "--data", f"{task}={rows}", "--out", out]
    tables = []
    for _ in range(2):
        status, printed, errors = vps(*words, "--model", tiny_folder, "--batch-size", 4)
        assert status == 0 and "On the mean of 2 tasks" in printed, errors
        tables.append(vps_eval.load_run(out).table())
    assert tables[0] == tables[1] and set(tables[0]["task"].to_pylist()) == {"arc", "harness:prompts", "mean"}
    assert vps("report", out, "--out", tmp_path / "table.tex")[0] == 0
    assert r"arc (acc\_norm) &" in (tmp_path / "table.tex").read_text()
