"""One comparison of the study, read from a run's summary, and its correction within a family."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from vps_eval.statistics import Summary, paired
from vps_eval.statistics.infinite import change_of
from vps_eval.statistics.metrics import primary

Summaries = Mapping[str, Summary]

NOT_RUN = "not yet run"
# The fingerprints under which the published runs know their quantised third-party copy of Qwen2.5-Coder.
_COPIES = {
    "e95585fe558cdc838437179e10338d5a77a7472a177f1cf930fc65bbd4b2f8ee",
    "751c51b412c078bfe1c97fa96434594ccfa1e308f2cd18278a3837a828948fce",
}
_SHORT_NAMES = {
    "flan-t5-base": "Flan-T5-base",
    "gpt2": "GPT-2",
    "qwen2.5-coder-0.5b-instruct": "Qwen2.5-Coder-0.5B",
    "smollm2-135m-instruct": "SmolLM2-135M",
    "smollm2-360m-instruct": "SmolLM2-360M",
}


class Finding(NamedTuple):
    """One arm against another, on the primary metric.

    Attributes:
        model: The model's short name.
        label: What a table calls the comparison.
        versus: The arm that the change is measured from.
        before: That arm's accuracy, or on a text its perplexity.
        after: The same of the tested arm.
        comparison: The comparison as summary.json holds it.
        metric: The name of the primary metric.
        corrected_p: Its p, corrected within the study's family.
        detectable: The smallest change in accuracy that the test finds 80% of the time, if there is one.
        on_text: Whether the run's task is `text`.
    """

    model: str
    label: str
    versus: str
    before: float
    after: float
    comparison: Mapping[str, Any]
    metric: str
    corrected_p: float
    detectable: float | None
    on_text: bool

    @property
    def test(self) -> Mapping[str, Any]:
        """The test of the primary metric."""
        return self.comparison[self.metric]


class Missing(NamedTuple):
    """A planned comparison whose run has no result. `model` and `label` are as in `Finding`."""

    model: str
    label: str


Row = Finding | Missing


def short_name(model: str) -> str:
    """Returns what the tables call a model, from its hub id or its path."""
    name = model.rstrip("/").rpartition("/")[2]
    return _SHORT_NAMES.get(name.lower(), name)


def slug(model: str) -> str:
    """Returns a model's short name as part of a file's name."""
    return re.sub(r"[^\w.-]+", "-", short_name(model).lower())


def _model_of(summary: Summary) -> Mapping[str, Any]:
    run = next(iter(summary["tasks"].values())) if "tasks" in summary else summary
    return run["run"]["model"]


def model_name(summary: Summary) -> str:
    """Returns the model that a run used. `large` and `small` in a run's name are only its place in the plan."""
    model = _model_of(summary)
    return short_name(model["name"]) + (" (copy)" if model.get("fingerprint") in _COPIES else "")


def file_stem(name: str, summary: Summary) -> str:
    """Returns a run's name in the plan, with the model that it used in place of the first word."""
    return f"{slug(_model_of(summary)['name'])}-{name.partition('-')[2]}"


def change_text(test: Mapping[str, Any], digits: int = 1, unit: float = 100, interval: bool = True) -> str:
    """Returns a test's difference and its interval, by default in points."""
    if (change := change_of(test)) is None:
        return "undefined"
    middle = f"{unit * change:+z.{digits}f}"
    # A bound that rounds to zero keeps its sign, which says whether the interval holds zero.
    bounds = [f"{unit * bound:+.{digits}f}" for bound in test["interval"] or ()]
    return f"{middle} [{', '.join(bounds)}]" if bounds and interval else middle


def with_failures(text: str, finding: Finding) -> str:
    """Returns the text, and how many items the finding leaves out because an arm failed on them, if any."""
    failed = finding.comparison.get("failed")
    return f"{text} ({failed} items failed)" if failed else text


def within_run(label: str, summary: Summary, arm: str = "vps", other: str = "baseline") -> Finding:
    """Returns the comparison of `arm` with `other`, with the correction that their own run made."""
    metric, arms, on_text = primary(summary), summary["arms"], summary["run"].get("task") == "text"
    comparison = arms[arm]["versus"][other]
    before, after = (
        arms[name]["perplexity"] if on_text else metric.value(arms[name]) for name in (other, arm)
    )
    assert before is not None and after is not None  # arms that were compared have scored items
    test = comparison[metric.name]
    return Finding(
        model_name(summary),
        label,
        other,
        before,
        after,
        comparison,
        metric.name,
        test["p_holm"],
        test.get("detectable"),
        on_text,
    )


def _in_family(finding: Finding, corrected_p: float, size: int) -> Finding:
    """Returns the finding with another corrected p, and with what is detectable in a family of `size` tests."""
    if "detectable" not in finding.test:  # as in a text's loss, or a mean over tasks
        return finding._replace(corrected_p=corrected_p)
    flips, n = finding.test["up"] + finding.test["down"], finding.comparison["n"]
    detectable = paired.detectable_difference(flips, n, paired.ALPHA / size)
    return finding._replace(corrected_p=corrected_p, detectable=detectable)


def holm(rows: Iterable[Row], planned: int = 0) -> list[Row]:
    """Returns a family's rows after Holm's correction.

    Args:
        rows: The family. A missing comparison counts with p = 1.
        planned: The family's size, if it has further comparisons that have no row. They too count with p = 1.
    """
    rows = list(rows)
    size = max(planned, len(rows))
    p_values = [row.test["p"] if isinstance(row, Finding) else 1.0 for row in rows]
    corrected = paired.holm(p_values + [1.0] * (size - len(rows))) if rows else []
    return [
        _in_family(row, p, size) if isinstance(row, Finding) else row
        for row, p in zip(rows, corrected, strict=False)
    ]


def across_runs(summaries: Summaries, name: str, labels: Iterable[str]) -> Iterator[Finding]:
    """Yields a run's stored contrasts with other runs, one for each label, with no correction yet."""
    summary = summaries.get(name, {})
    for label, contrast in zip(labels, summary.get("contrasts", ()), strict=False):
        versus, before, after = contrast["other_arm"], contrast["before"], contrast["after"]
        metric = summary["primary_metric"]
        yield Finding(
            model_name(summary),
            label,
            versus,
            before,
            after,
            contrast["comparison"],
            metric,
            1,
            None,
            on_text=False,
        )


def with_controls(label: str, summary: Summary) -> Iterator[Finding]:
    """Yields VPS and its two controls against the baseline, and then VPS against the controls."""
    yield within_run(f"{label}: VPS", summary)
    for control in ("random", "reversed"):
        yield within_run(f"{label}: {control}", summary, control)
    for control in ("random", "reversed"):
        yield within_run(f"{label}: VPS against {control}", summary, other=control)
