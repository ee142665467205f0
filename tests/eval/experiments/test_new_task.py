"""A task that is added as docs/architecture.md says: one class, and its entry in `TASKS`."""

import pytest

import vps_eval
from cli_cases import write_gsm8k
from vps_eval.statistics.metrics import Metric
from vps_eval.tasks import TASKS, Task
from vps_models import Sampling
from vps_models.interface import Decoding, Problem


class Echo(Task):
    name, about, kind = "echo", "replies that must be the answer itself", "short answer"
    metrics = (Metric("exact", "matches", answer="said"), Metric("within", "contains", answer="said"))

    def ask(self, model):
        problems = [Problem(question.id, question.text, 0) for question in self.questions]
        return model.generate(problems, Decoding(6, Sampling()), self.prompting.batch_size)

    def grade(self, question, answer):
        said = answer.text.strip()
        return {"said": said, "matches": said == question.answer, "contains": question.answer in said}


class Adder:
    def __init__(self, form):
        self.fingerprint = form

    def generate(self, prompts, max_new_tokens):
        return [self.fingerprint.format(int(prompt.split()[3]) + 2) for prompt in prompts]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, Echo.name, Echo)
    return write_gsm8k(tmp_path / "sums.jsonl", 10)


def test_it_is_judged_by_its_own_metrics_and_kept_and_shown(data, tmp_path):
    def run(form, **more):
        return vps_eval.evaluate("echo", Adder("It is {}"), {"terse": Adder(form)}, data=data, **more)

    result = run("{}", out=tmp_path / "run")
    assert result.verdict.startswith("The arm terse helps here: it changed exact by +100.0 points")
    assert result.table().select(["exact", "within"]).to_pydict() == {"exact": [0, 1], "within": [1, 1]}
    assert sorted(map(int, result.flips()["answer_after"].to_pylist())) == list(range(2, 12))
    assert run("{}", out=tmp_path / "run").summary == result.summary
    assert "It is 2" in vps_eval.report(result).read_text() and "exact" in repr(result)
    assert "-100.0" in vps_eval.compare(result, run("{}!", reuse=tmp_path / "run")).verdict


def test_it_runs_a_loaded_model_and_is_offered_by_the_command(data, tiny):
    from vps_eval.cli.flags import task

    result = vps_eval.evaluate("echo", tiny, {}, data=data, limit=3)
    assert result.summary["arms"]["baseline"]["n"] == 3
    assert f"echo is {Echo.about}" in task()["task"]["help"]
