"""Averages the accuracies of several tasks into one summary, with paired tests of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from vps_eval.data import Question
from vps_eval.runs.run_format import Json, Record, Run, reported_questions
from vps_eval.statistics import Summary
from vps_eval.statistics.comparisons import at_fitted_exponent, compare_arms
from vps_eval.statistics.kinds import Metric
from vps_eval.statistics.kinds.weighted_share import ItemOrigin, WeightedShare
from vps_eval.statistics.metrics import ACC_FITTED, metrics_of

# The keys of an arm's summary that are copied from the first task.
_COPIED_KEYS = ("role", "uses_vps", "changes", "control_of", "fitted", "rounds_coarsely")


def accuracy_of(summary: Summary, name: str | None = None) -> Metric | None:
    """Returns a run's first accuracy, or the one with that `name`, or None if it has none."""
    accuracies = (metric for metric in metrics_of(summary).values() if metric.is_accuracy)
    return next((m for m in accuracies if m != ACC_FITTED and name in (None, m.name)), None)


@dataclass(frozen=True)
class PooledTask:
    """One task's part in a mean.

    Attributes:
        name: The task's name.
        run: Its finished run.
        metric: Its accuracy.
        weight: Its weight among the tasks.
    """

    name: str
    run: Run
    metric: Metric
    weight: float

    @property
    def summary(self) -> Summary:
        """The summary of its run."""
        assert self.run.summary is not None
        return self.run.summary

    @cached_property
    def questions(self) -> dict[str, Question]:
        """The items that count, by id."""
        copies = set(self.summary.get("copies", ()))
        return {q.id: q for q in reported_questions(self.run) if q.id not in copies}

    def ran_as(self, arm: str) -> str:
        """Returns the arm whose records stand for `arm`."""
        return self.summary["arms"][arm]["same_as"] or arm

    def pooled_id(self, item: str) -> str:
        """Returns an id that no item of another task has."""
        return repr((self.name, item))

    def outcomes(self, arm: str, against: str | None = None) -> dict[str, Record]:
        """Returns whether the arm was right on each item, by the accuracy that compares it with the arm `against`."""
        tested, other = self.ran_as(arm), self.ran_as(against or arm)
        arms, metric, records = self.summary["arms"], self.metric, self._records(tested)
        comparison = arms[tested]["versus"].get(other) or arms[other]["versus"].get(tested)
        # A calibrated arm is compared at its fitted length exponent, as in its own run.
        if (comparison or arms[tested])["primary_metric"] == ACC_FITTED.name:
            metric = ACC_FITTED
            if comparison and tested == self.summary["baseline"]:
                # The other arm's length control holds the baseline's answers at that exponent.
                length_control = arms[other].get("fitted_baseline", other)
                records = at_fitted_exponent(records, self._records(length_control))
        return {self.pooled_id(i): self._outcome(metric.judged(r), metric, arm) for i, r in records.items()}

    def _records(self, arm: str) -> dict[str, Record]:
        counted = self.questions.keys() - set(self.summary["arms"][arm].get("left_out", ()))
        return {r["id"]: r for r in self.run.records if r["arm"] == arm and r["id"] in counted}

    def _outcome(self, record: Record, metric: Metric, arm: str) -> Record:
        if record.get("error"):
            return {"error": record["error"]}
        is_tied = metric.is_tied(self.questions[record["id"]], record)
        # Two arms that are right on the same items may still differ in their scores. `made_by` keeps `compare_arms`
        # from calling them equal, and `_equality` asks the tasks' own summaries instead.
        outputs = {"correct": record[metric.key], "tied": is_tied, "made_by": arm}
        return {"id": self.pooled_id(record["id"]), **outputs}


def pool(tasks: Sequence[PooledTask]) -> Summary:
    """Returns a summary of the tasks' weighted mean accuracy, without corrected p-values or a verdict.

    It has the arms that all the tasks have, and each comparison of two of them that any task made.
    """
    origins = {
        task.pooled_id(i): ItemOrigin(task.name, task.weight, question.digest)
        for task in tasks
        for i, question in task.questions.items()
    }
    names = {task.metric.name for task in tasks}
    metric = WeightedShare(
        names.pop() if len(names) == 1 else "acc",
        "correct",
        phrase="the mean accuracy",
        origin_of=origins.__getitem__,
    )
    shared = [name for name in tasks[0].summary["arms"] if all(name in t.summary["arms"] for t in tasks)]
    arms = {name: _arm(tasks, name, metric) for name in shared}
    questions = {i: Question(i, "", "") for i in origins}
    for name, arm in arms.items():
        others = dict.fromkeys(other for task in tasks for other in task.summary["arms"][name]["versus"])
        for other in others:
            if other in arms and (comparison := _comparison(tasks, name, other, questions, metric)):
                arm["versus"][other] = {"oracle": arm["oracle"] or arms[other]["oracle"], **comparison}
    total = sum(task.weight for task in tasks)
    return {
        "items": len(origins),
        "metrics": [metric.name],
        "primary_metric": metric.name,
        "declared": {metric.name: metric.declaration()},
        "chance": None,
        "baseline": tasks[0].summary["baseline"],
        "arms": arms,
        "weights": {task.name: task.weight / total for task in tasks},
        "averaged": {task.name: task.metric.name for task in tasks},
        "warnings": [],
    }


def _arm(tasks: Sequence[PooledTask], name: str, metric: Metric) -> Json:
    task_arms = [task.summary["arms"][name] for task in tasks]
    same_as = {task_arm["same_as"] for task_arm in task_arms}
    arm: Json = {key: task_arms[0][key] for key in _COPIED_KEYS if key in task_arms[0]} | {
        "oracle": any(task_arm["oracle"] for task_arm in task_arms),
        "seen": any(task_arm["seen"] for task_arm in task_arms),
        "notes": list(dict.fromkeys(note for task_arm in task_arms for note in task_arm["notes"])),
        "same_as": same_as.pop() if len(same_as) == 1 else None,
        "versus": {},
    }
    if arm["same_as"]:
        return arm
    # A task's own counts follow its deciding metric, which may be NaN on other items than its accuracy is.
    outcomes = [record for task in tasks for record in task.outcomes(name).values()]
    scored = [record for record in outcomes if "error" not in record]
    missing = sum(task.summary["arms"][task.ran_as(name)]["missing"] for task in tasks)
    counts = {"n": len(scored), "errors": len(outcomes) - len(scored), "missing": missing}
    if ties := sum(record["tied"] for record in scored):
        counts["ties"] = ties
    return arm | counts | {"primary_metric": metric.name} | metric.figures(scored)


def _comparison(
    tasks: Sequence[PooledTask], name: str, other: str, questions: Mapping[str, Question], metric: Metric
) -> Json | None:
    after: dict[str, Record] = {}
    before: dict[str, Record] = {}
    failure_rates = []
    for task in tasks:
        new, old = task.outcomes(name, other), task.outcomes(other, name)
        if failures := ["error" in new[i] or "error" in old[i] for i in new.keys() & old.keys()]:
            failure_rates.append(sum(failures) / len(failures))
        after |= new
        before |= old
    if all(rate == 1 for rate in failure_rates):  # no item was answered by both arms
        return None
    comparison = compare_arms(after, before, questions, [metric], family_size=1)
    if "failed" in comparison:
        # A small task weighs more than its share of the items, and so do its failures.
        comparison["failure_rate"] = max(failure_rates)
    equalities = {_equality(task, name, other) for task in tasks}
    if None not in equalities:
        comparison["equal"] = "exactly" if equalities == {"exactly"} else "to_rounding"
        comparison[metric.name] |= {"interval": None, "p": 1.0}
    return comparison


def _equality(task: PooledTask, name: str, other: str) -> str | None:
    """Returns how two arms are equal in one task, "exactly" or "to_rounding", or None if they differ."""
    name, other = task.ran_as(name), task.ran_as(other)
    return "exactly" if name == other else task.summary["arms"][name]["versus"].get(other, {}).get("equal")
