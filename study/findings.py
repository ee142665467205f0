"""One comparison of the study, read from a run's summary, and its correction within a family."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from vps_eval.statistics import paired
from vps_eval.statistics.metrics import LOSS
from vps_eval.statistics.verdict import Summary

Summaries = Mapping[str, Summary]

_FITTED_CONTROLS = {"fitted_scale": "the plain scale", "fitted_random": "random features"}
_SHORT_NAMES = {
    "flan-t5-base": "Flan-T5-base",
    "gpt2": "GPT-2",
    "qwen2.5-coder-0.5b-instruct": "Qwen2.5-Coder-0.5B",
    "smollm2-135m-instruct": "SmolLM2-135M",
}


class Finding(NamedTuple):
    """One arm against the arm `versus`, on the primary metric. `comparison` is as in summary.json.

    `before` and `after` are accuracies, or on a text perplexities.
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

    @property
    def test(self) -> Mapping[str, Any]:
        return self.comparison[self.metric]

    @property
    def on_text(self) -> bool:
        return self.metric == LOSS.name


def model_name(summary: Summary) -> str:
    """The model that the run used: `large` and `small` in a run's name are only its place in the plan."""
    name = str(summary["run"]["model"]["name"]).rpartition("/")[2]
    return _SHORT_NAMES.get(name.lower(), name)


def file_stem(name: str, summary: Summary) -> str:
    """A run's name in the plan, with the model that it used in place of the first word."""
    model = re.sub(r"[^\w.-]+", "-", model_name(summary).lower())
    return f"{model}-{name.partition('-')[2]}"


def within_run(label: str, summary: Summary, arm: str = "vps", other: str = "baseline") -> Finding:
    """With the correction of its own run."""
    metric, arms = summary["primary_metric"], summary["arms"]
    comparison = arms[arm]["versus"][other]
    before, after = (
        arms[name]["perplexity"] if metric == LOSS.name else arms[name][metric]["accuracy"]
        for name in (other, arm)
    )
    test = comparison[metric]
    return Finding(
        model_name(summary),
        label,
        other,
        before,
        after,
        comparison,
        metric,
        test["p_holm"],
        test.get("detectable"),
    )


def in_family(finding: Finding, corrected_p: float, size: int) -> Finding:
    if finding.on_text:
        return finding._replace(corrected_p=corrected_p)
    flips, n = finding.test["up"] + finding.test["down"], finding.comparison["n"]
    detectable = paired.detectable_difference(flips, n, paired.ALPHA / size)
    return finding._replace(corrected_p=corrected_p, detectable=detectable)


def holm(found: list[Finding], planned: int) -> list[Finding]:
    """Holm's correction over a planned family. A comparison that is missing counts with p = 1."""
    p_values = paired.holm([f.test["p"] for f in found] + [1.0] * (planned - len(found)))
    return [in_family(finding, p, planned) for finding, p in zip(found, p_values, strict=False)]


def across_runs(summaries: Summaries, name: str, labels: Iterable[str]) -> Iterator[Finding]:
    """A run's kept contrasts, with no correction yet."""
    summary = summaries.get(name, {})
    for label, contrast in zip(labels, summary.get("contrasts", ()), strict=False):
        versus, before, after = contrast["other_arm"], contrast["before"], contrast["after"]
        metric = summary["primary_metric"]
        yield Finding(
            model_name(summary), label, versus, before, after, contrast["comparison"], metric, 1, None
        )


def with_controls(label: str, summary: Summary) -> Iterator[Finding]:
    """VPS and its two controls against the baseline, and VPS against them."""
    yield within_run(f"{label}: VPS", summary)
    for control in ("random", "reversed"):
        yield within_run(f"{label}: {control}", summary, control)
    for control in ("random", "reversed"):
        yield within_run(f"{label}: VPS against {control}", summary, other=control)


def against_baseline(summaries: Summaries, labels: Mapping[str, str]) -> list[Finding]:
    """A family of VPS against the baseline, in each run that `labels` names."""
    found = [within_run(label, summaries[name]) for name, label in labels.items() if name in summaries]
    return holm(found, len(labels))


def against_fits(summaries: Summaries, run: str, subject: str, others: Mapping[str, str]) -> list[Finding]:
    """A family of VPS against the fitted controls of `run`, and the contrast of each run in `others`."""
    found = [
        within_run(f"{subject} against {label}", summaries[run], other=control)
        for control, label in _FITTED_CONTROLS.items()
        if run in summaries
    ]
    for name, label in others.items():
        found += across_runs(summaries, name, [label])
    return holm(found, len(_FITTED_CONTROLS) + len(others))
