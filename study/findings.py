"""One comparison of the study, read from a run's summary, and its correction within a family."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from vps_eval.statistics import Summary, paired
from vps_eval.statistics.metrics import primary

Summaries = Mapping[str, Summary]

_FITTED_CONTROLS = {"fitted_scale": "the plain scale", "fitted_random": "random features"}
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


def model_name(summary: Summary) -> str:
    """Returns the model that a run used. `large` and `small` in a run's name are only its place in the plan."""
    if "tasks" in summary:
        return model_name(next(iter(summary["tasks"].values())))
    name = str(summary["run"]["model"]["name"]).rpartition("/")[2]
    return _SHORT_NAMES.get(name.lower(), name)


def file_stem(name: str, summary: Summary) -> str:
    """Returns a run's name in the plan, with the model that it used in place of the first word."""
    model = re.sub(r"[^\w.-]+", "-", model_name(summary).lower())
    return f"{model}-{name.partition('-')[2]}"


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


def in_family(finding: Finding, corrected_p: float, size: int) -> Finding:
    """Returns the finding with another corrected p, and with what is detectable in a family of `size` tests."""
    if finding.on_text:
        return finding._replace(corrected_p=corrected_p)
    flips, n = finding.test["up"] + finding.test["down"], finding.comparison["n"]
    detectable = paired.detectable_difference(flips, n, paired.ALPHA / size)
    return finding._replace(corrected_p=corrected_p, detectable=detectable)


def holm(findings: list[Finding], planned: int) -> list[Finding]:
    """Returns the findings after Holm's correction for `planned` tests. A missing one counts with p = 1."""
    p_values = paired.holm([f.test["p"] for f in findings] + [1.0] * (planned - len(findings)))
    return [in_family(finding, p, planned) for finding, p in zip(findings, p_values, strict=False)]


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


def against_baseline(summaries: Summaries, labels: Mapping[str, str]) -> list[Finding]:
    """Returns the family of VPS against the baseline, in each run that `labels` names."""
    findings = [within_run(label, summaries[name]) for name, label in labels.items() if name in summaries]
    return holm(findings, len(labels))


def against_fits(summaries: Summaries, run: str, subject: str, others: Mapping[str, str]) -> list[Finding]:
    """Returns the family of VPS against the fitted controls of `run`, and of each contrast in `others`."""
    findings = [
        within_run(f"{subject} against {label}", summaries[run], other=control)
        for control, label in _FITTED_CONTROLS.items()
        if run in summaries
    ]
    for name, label in others.items():
        findings += across_runs(summaries, name, [label])
    return holm(findings, len(_FITTED_CONTROLS) + len(others))
