"""Several tasks in one call: their folders, their tables and what is refused. No model here has weights."""

import json
import random
import shutil

import pytest

import vps_eval
from vps_eval.tasks.arc import ARC
from vps_eval.tasks.group import TaskGroup
from vps_jax import VPSError

pytestmark = pytest.mark.slow


class Guesser:
    """Is right on each item with probability `skill`. Every right choice here is "yes"."""

    def __init__(self, skill, stop_at=None):
        self.skill, self.fingerprint, self.asked, self.stop_at = skill, f"skill {skill}", [], stop_at

    def score(self, items):
        self.asked += [prompt for prompt, _ in items]
        if self.stop_at and sum(self.stop_at in prompt for prompt in self.asked) > 10:
            raise KeyboardInterrupt
        return [
            [
                -1.0 if ("yes" in choice) == (random.Random(prompt).random() < self.skill) else -9.0
                for choice in choices
            ]
            for prompt, choices in items
        ]


def task(name):
    return type("Named", (ARC,), {"name": name})()


def rows(name, count):
    choices = [["yes", "nay"], ["nay", "yes"]]
    return [
        {"question": f"Is {name} {i}?", "choices": choices[i % 2], "answer": "AB"[i % 2]}
        for i in range(count)
    ]


DATA = {"arc": rows("first", 40), "my/task": rows("second", 100)}
TASKS = ["arc", task("my/task")]


def test_a_suite_is_an_ordinary_run_for_each_task_with_one_verdict(tmp_path):
    arms = {"same": Guesser(0.5), "good": Guesser(0.9), "broken": Guesser(0.0)}
    result = vps_eval.evaluate(TASKS, Guesser(0.5), arms, data=DATA, out=tmp_path)
    alone = vps_eval.evaluate("arc", Guesser(0.5), arms, data=DATA["arc"])
    assert vps_eval.load_run(tmp_path / "arc").summary["arms"] == alone.summary["arms"]
    assert result.verdict.startswith(
        "The arm good helps on the mean, arc and my/task. The arm broken hurts on"
    )
    assert "The arm same changed nothing on 140 items" in result.verdict

    table = {(row["task"], row["arm"]): row for row in result.table().to_pylist()}
    differences = [table[name, "good"]["difference"] for name in DATA]
    assert table["mean", "good"]["difference"] == pytest.approx(sum(differences) / 2)
    assert table["arc", "good"]["p_holm"] > alone.table()["p_holm"][2].as_py()
    assert result.items().column_names[0] == "task" and result.items().num_rows == 4 * 140
    assert set(result.flips()["task"].to_pylist()) == set(DATA)

    stored = vps_eval.load_run(tmp_path)
    assert (
        stored.summary == result.summary and stored.items() == result.items() and repr(stored) == repr(result)
    )
    assert "The run of my/task" in vps_eval.report(tmp_path).read_text()


def test_an_interrupted_suite_resumes_and_takes_another_task(tmp_path):
    options = {"data": DATA, "out": tmp_path, "batch_size": 4}
    with pytest.raises(KeyboardInterrupt):
        vps_eval.evaluate(TASKS, Guesser(0.5), {"good": Guesser(0.9, stop_at="second")}, **options)
    unfinished = vps_eval.load_run(tmp_path)
    assert "unfinished" in repr(unfinished) and unfinished.items().num_rows > 80
    good = Guesser(0.9)
    resumed = vps_eval.evaluate(TASKS, Guesser(0.5), {"good": good}, **options)
    assert sum("first" in prompt for prompt in good.asked) < 20  # only the sample that is checked again
    assert resumed.verdict == vps_eval.evaluate(TASKS, Guesser(0.5), {"good": good}, data=DATA).verdict

    options["data"] = DATA | {"My task": rows("third", 10)}
    vps_eval.evaluate([task("My task"), *TASKS], Guesser(0.5), {"good": good}, **options)
    assert json.loads((tmp_path / "suite.json").read_text())["folders"]["My task"] == "My-task-2"
    shutil.rmtree(tmp_path / "arc")
    assert "unfinished" in repr(vps_eval.load_run(tmp_path))


@pytest.mark.parametrize(("by_size", "weight"), [(True, 40 / 140), (False, 0.5)])
def test_a_group_is_weighted_as_it_declares_and_counts_once(by_size, weight):
    group = TaskGroup("both", (task("arc"), task("my/task")), by_size)
    data = DATA | {"third": rows("third", 30)}
    result = vps_eval.evaluate([group, task("third")], Guesser(0.5), {"good": Guesser(0.7)}, data=data)
    change = {row["task"]: row["difference"] for row in result.table().to_pylist() if row["arm"] == "good"}
    assert change["both"] == pytest.approx(weight * change["arc"] + (1 - weight) * change["my/task"])
    assert change["mean"] == pytest.approx((change["both"] + change["third"]) / 2)
    assert result.summary["mean"]["family_size"] == 3
    assert list(vps_eval.compare(result, result).summary["tasks"]) == ["both", "third"]


@pytest.mark.parametrize(
    ("tasks", "data", "message"),
    [
        (TASKS, DATA | {"my/task": "absent.jsonl"}, "task my/task: .*absent.jsonl"),
        (TASKS, DATA | {"ar": []}, "'ar' is not among the tasks"),
        (TASKS, "questions.jsonl", "data must say which task it is for"),
        (
            ["arc", "gsm8k"],
            {"arc": DATA["arc"], "gsm8k": [{"question": "1+1?", "answer": "2"}]},
            "task gsm8k: ",
        ),
        (["arc", "arc"], DATA, "would count twice"),
        (["arc", "gsm9k"], DATA, "gsm9k"),
        ([], None, "empty"),
    ],
)
def test_bad_input_in_any_task_is_refused_before_any_runs(tmp_path, tasks, data, message):
    model = Guesser(0.5)
    with pytest.raises(VPSError, match=message):
        vps_eval.evaluate(tasks, model, {"good": Guesser(0.9)}, data=data, out=tmp_path / "suite")
    assert not (tmp_path / "suite").exists() and len(model.asked) < 5


def test_a_folder_that_does_not_fit_is_refused_and_left_as_it_was(tmp_path):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    vps_eval.evaluate(TASKS[1:], Guesser(0.5), {}, data={"my/task": DATA["my/task"]}, out=tmp_path)
    before = files()
    with pytest.raises(VPSError, match="task my/task"):
        vps_eval.evaluate(TASKS, Guesser(0.5), {}, data=DATA, limit=30, out=tmp_path)
    with pytest.raises(VPSError, match="the run of a single task"):
        vps_eval.evaluate(TASKS, Guesser(0.5), {}, data=DATA, out=tmp_path / "my-task")
    assert files() == before


def test_two_suites_are_compared_task_by_task():
    first, second = (vps_eval.evaluate(TASKS, Guesser(skill), {}, data=DATA) for skill in (0.5, 0.9))
    assert vps_eval.compare(first, second).verdict.startswith("The runs differ on the mean, arc and my/task.")
    alone = vps_eval.evaluate("arc", Guesser(0.5), {}, data=DATA["arc"])
    verdict = vps_eval.compare(first, alone).verdict
    assert verdict.startswith("Nothing changed on arc.") and "says nothing of my/task" in verdict


def test_a_calibration_takes_one_task():
    with pytest.raises(VPSError, match="chooses its settings on one task"):
        vps_eval.calibrate(["arc", "gsm8k"], "no/model")


def test_an_ablation_runs_on_a_suite(tiny):
    data = {name: each[:4] for name, each in DATA.items()}
    result = vps_eval.ablate(
        TASKS, tiny, {"tau": [0.4]}, data=data, set={"targets": ["up_proj"]}, style="cloze"
    )
    assert result.table()["arm"].to_pylist() == ["baseline", "vps", "tau=0.4"] * 3
