"""Finds the items whose answer changed between two arms."""

from collections.abc import Iterator
from dataclasses import dataclass
from string import ascii_uppercase
from typing import NamedTuple

from vps_eval.data import Question
from vps_eval.runs.run_format import Record, Run, reported_questions
from vps_eval.statistics.kinds import Metric
from vps_eval.statistics.metrics import primary


@dataclass(frozen=True)
class JudgedAnswer:
    """One arm's answer to one item.

    Attributes:
        answer: The answer that was judged, or None if none could be read.
        correct: Whether it is right.
        text: The whole reply, or the chosen option.
        truncated: Whether the reply reached the limit on new tokens.
    """

    answer: str | None
    correct: bool
    text: str | None
    truncated: bool


class ChangedAnswer(NamedTuple):
    """An item that two arms answered differently.

    Attributes:
        question: The item.
        before: The answer of the arm that the change is measured from.
        after: The answer of the tested arm.
    """

    question: Question
    before: JudgedAnswer
    after: JudgedAnswer

    @property
    def step(self) -> int:
        """1 if the item turned right, -1 if it turned wrong, and otherwise 0."""
        return self.after.correct - self.before.correct


def changed_answers(run: Run) -> Iterator[tuple[str, str, Metric, list[ChangedAnswer]]]:
    """Finds the changed answers of each arm of a finished run, if its primary metric judges answers.

    Yields:
        The arm's name, that of its baseline or of its partner in the other run, the metric, and the items.
    """
    summary = run.summary
    assert summary is not None
    scored = {(record["arm"], record["id"]): record for record in run.records if not record.get("error")}
    questions = reported_questions(run)
    for name, arm in summary["arms"].items():
        for other, comparison in arm["versus"].items():
            metric = primary(summary, comparison)
            if summary["baseline"] not in (other, None) or not metric.answer:
                continue
            sides, changes = (arm.get("fitted_baseline", other), name), []
            uncounted = {*summary.get("copies", ()), *arm.get("left_out", ())}
            for question in questions:
                records = [scored[side, question.id] for side in sides if (side, question.id) in scored]
                if question.id not in uncounted and sum(map(metric.has_value, records)) == len(sides):
                    before, after = (_judged(question, record, metric) for record in records)
                    if (before.answer, before.correct) != (after.answer, after.correct):
                        changes.append(ChangedAnswer(question, before, after))
            yield name, other, metric, changes


def _judged(question: Question, record: Record, metric: Metric) -> JudgedAnswer:
    answer, choices = (
        record.get(str(metric.answer)),
        dict(zip(ascii_uppercase, question.choices, strict=False)),
    )
    text = record.get("text") or choices.get(str(answer))
    return JudgedAnswer(answer, record[metric.key] == 1, text, bool(record.get("truncated")))
