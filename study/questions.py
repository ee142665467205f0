"""The comparisons that answer the three questions of docs/study.md, for each model that the plan asks them of."""

from collections.abc import Iterator

from study.findings import Finding, Missing, Row, Summaries, holm, with_controls, within_run
from study.plan import StudyPlan
from study.suite import TASKS
from vps_eval.statistics import Summary
from vps_eval.statistics.metrics import primary

MEAN = "mean of four tasks"
_REFINEMENTS = {"self": "label-free refinement", "gold": "refinement as an oracle"}
_FITS = {"vps": "scale and VPS", "fitted_scale": "plain scale", "fitted_random": "scale and random features"}
_CONTROLS = {
    "fitted_scale": "VPS added to the plain scale",
    "fitted_random": "scale and VPS against scale and random",
}


def _runs(summaries: Summaries, plan: StudyPlan, run: str) -> Iterator[tuple[str, Summary | None]]:
    """Yields the name of each model that has this run in the plan, and the run's summary if it has finished."""
    for model, asked in plan.asked.items():
        if run in asked:
            yield plan.model_name(model), summaries.get(f"{model}-{run}")


def _finished(summaries: Summaries, plan: StudyPlan, run: str) -> list[Summary]:
    return [summary for _, summary in _runs(summaries, plan, run) if summary]


def _mean_of(suite: Summary) -> Summary:
    """Returns a suite's mean, with the account of its first task's run, which names the model."""
    return {**suite["mean"], "run": next(iter(suite["tasks"].values()))["run"]}


def means(summaries: Summaries, plan: StudyPlan) -> list[Row]:
    """Returns the mean effect of the paper's settings on each model."""
    suites = _runs(summaries, plan, "suite")
    return holm(
        [within_run(MEAN, _mean_of(suite)) if suite else Missing(model, MEAN) for model, suite in suites]
    )


def tasks(summaries: Summaries, plan: StudyPlan) -> list[Row]:
    """Returns the effect of the paper's settings on each model and task."""
    return holm(
        [
            within_run(task.label, suite["tasks"][name]) if suite else Missing(model, task.label)
            for model, suite in _runs(summaries, plan, "suite")
            for name, task in TASKS.items()
        ]
    )


def by_model(summaries: Summaries, plan: StudyPlan) -> Iterator[tuple[Row, list[Row]]]:
    """Yields each model's mean, and its single tasks."""
    singles = tasks(summaries, plan)
    for i, mean in enumerate(means(summaries, plan)):
        yield mean, singles[i * len(TASKS) : (i + 1) * len(TASKS)]


def suite_controls(summaries: Summaries, plan: StudyPlan) -> Iterator[Finding]:
    """Yields VPS and its controls on ARC-Easy, and on the other tasks that called for them."""
    for summary in _finished(summaries, plan, "easy-controls"):
        yield from with_controls("ARC-Easy", summary)
    yield from further_controls(summaries, plan)


def further_controls(summaries: Summaries, plan: StudyPlan) -> Iterator[Finding]:
    """Yields VPS and its controls on the tasks that called for them by a measurable change."""
    for suite in _finished(summaries, plan, "other-controls"):
        for name, summary in suite["tasks"].items():
            yield from with_controls(TASKS[name].label, summary)
        if suite["mean"]:
            yield from with_controls(f"mean of these {len(suite['tasks'])} tasks", _mean_of(suite))


def pipeline(summaries: Summaries, plan: StudyPlan) -> list[Row]:
    """Returns label-free refinement and the oracle against the baseline."""
    return holm(
        [
            within_run(label, summary) if summary else Missing(model, label)
            for run, label in _REFINEMENTS.items()
            for model, summary in _runs(summaries, plan, run)
        ]
    )


def pipeline_hardest(summaries: Summaries, plan: StudyPlan) -> Iterator[Finding]:
    """Yields the same on the items that the paper's confidence filter keeps."""
    for run, label in _REFINEMENTS.items():
        for summary in _finished(summaries, plan, run):
            yield within_run(
                f"least sure: {label}", {**summary["filtered"]["summary"], "run": summary["run"]}
            )


def pipeline_baseline(summaries: Summaries, plan: StudyPlan) -> str:
    """Returns a sentence on whether the pipeline's baseline is above chance, or nothing if it has not run."""
    runs = [summary for run in _REFINEMENTS for summary in _finished(summaries, plan, run)]
    if not runs:
        return ""
    summary = runs[0]  # both have the same baseline
    metric, baseline, chance = primary(summary), summary["arms"]["baseline"], summary["chance"]
    low, high = baseline[metric.name]["interval"]
    prompt = "In the chat template" if summary["run"]["chat"] else "Without a chat template"
    relation = "is not measurably" if metric.may_be_guessing(baseline, chance) else "is measurably"
    return (
        f"{prompt}, the baseline's {metric.value(baseline):.1%} [{100 * low:.1f}, {100 * high:.1f}] "
        f"{relation} above chance ({chance:.1%})."
    )


def added(summaries: Summaries, plan: StudyPlan) -> list[Row]:
    """Returns the scale with VPS against the scale alone, and against the scale with random features."""
    return holm(
        [
            within_run(label, summary, other=control) if summary else Missing(model, label)
            for model, summary in _runs(summaries, plan, "both-test")
            for control, label in _CONTROLS.items()
        ]
    )


def added_fits(summaries: Summaries, plan: StudyPlan) -> list[Row]:
    """Returns each of those three fits against the baseline, with the correction of their own run."""
    return [
        within_run(label, summary, arm) if summary else Missing(model, label)
        for model, summary in _runs(summaries, plan, "both-test")
        for arm, label in _FITS.items()
    ]
