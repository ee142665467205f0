"""The study's comparisons, read from the runs' summaries and corrected as docs/study.md lays down."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from vps_eval.statistics import paired
from vps_eval.statistics.attribution import LENGTH_CONTROL
from vps_eval.statistics.verdict import Summary

Summaries = Mapping[str, Summary]
SETTINGS_TRIED = 35

_SHORT_NAMES = {"qwen2.5-coder-0.5b-instruct": "Qwen2.5-Coder-0.5B", "smollm2-135m-instruct": "SmolLM2-135M"}
_HEADLINE = {
    "large-easy": "ARC-Easy",
    "large-challenge": "ARC-Challenge",
    "large-gsm8k": "GSM8K",
    "large-gsm8k-self": "GSM8K, label-free refinement",
    "small-easy": "ARC-Easy",
}
_SEARCH = {
    "small-easy-gamma": "ARC-Easy, best γ",
    "small-easy-search": "ARC-Easy, best layers, sign and τ",
    **{f"small-easy-fit-{seed}": f"ARC-Easy, gains, seed {seed}" for seed in range(3)},
    "small-easy-fit-acc": "ARC-Easy, gains fitted for acc",
    **{f"small-challenge-fit-{seed}": f"ARC-Challenge, gains, seed {seed}" for seed in range(3)},
    "large-easy-fit": "ARC-Easy, gains",
    "large-challenge-fit": "ARC-Challenge, gains",
}
_CONTROLS = {"large-easy-controls": "ARC-Easy", "large-challenge-controls": "ARC-Challenge"}
_REFINEMENT = {
    "large-gsm8k-gold": "GSM8K, gold-guided refinement (oracle)",
    "large-gsm8k-sc": "GSM8K, SC without refinement",
}


class Finding(NamedTuple):
    """One arm against the arm `versus`, on the primary metric. `comparison` is as in summary.json."""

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


def model_name(summary: Summary) -> str:
    """The model that the run used: `large` and `small` in a run's name are only its place in the plan."""
    name = str(summary["run"]["model"]["name"]).rpartition("/")[2]
    return _SHORT_NAMES.get(name.lower(), name)


def _within_run(label: str, summary: Summary, arm: str = "vps", other: str = "baseline") -> Finding:
    """With the correction of its own run."""
    metric, arms = summary["primary_metric"], summary["arms"]
    comparison = arms[arm]["versus"][other]
    before, after = (arms[name][metric]["accuracy"] for name in (other, arm))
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
        test["detectable"],
    )


def _in_family(finding: Finding, corrected_p: float, size: int) -> Finding:
    flips, n = finding.test["up"] + finding.test["down"], finding.comparison["n"]
    detectable = paired.detectable_difference(flips, n, paired.ALPHA / size)
    return finding._replace(corrected_p=corrected_p, detectable=detectable)


def headline(summaries: Summaries) -> list[Finding]:
    """Holm's correction over the planned family. A run that is missing counts with p = 1."""
    found = [_within_run(label, summaries[name]) for name, label in _HEADLINE.items() if name in summaries]
    p_values = paired.holm([f.test["p"] for f in found] + [1.0] * (len(_HEADLINE) - len(found)))
    return [_in_family(finding, p, len(_HEADLINE)) for finding, p in zip(found, p_values, strict=False)]


def search(summaries: Summaries) -> list[Finding]:
    """Each winner against the baseline, and gains also against their control."""
    found = []
    for name, label in _SEARCH.items():
        if summary := summaries.get(name):
            found.append(_within_run(label, summary))
            if LENGTH_CONTROL in summary["arms"]:
                found.append(
                    _within_run(f"{label}, against the length control", summary, other=LENGTH_CONTROL)
                )
    return [_in_family(f, min(1.0, SETTINGS_TRIED * f.test["p"]), SETTINGS_TRIED) for f in found]


def controls(summaries: Summaries) -> Iterator[Finding]:
    for name, label in _CONTROLS.items():
        if summary := summaries.get(name):
            yield _within_run(f"{label}: VPS", summary)
            for control in ("random", "reversed"):
                yield _within_run(f"{label}: {control}", summary, control)
            for control in ("random", "reversed"):
                yield _within_run(f"{label}: VPS against {control}", summary, other=control)


def refinement(summaries: Summaries) -> Iterator[Finding]:
    for name, label in _REFINEMENT.items():
        if summary := summaries.get(name):
            yield _within_run(label, summary)


def ablation(summaries: Summaries) -> Iterator[Finding]:
    if summary := summaries.get("small-ablation"):
        for name, arm in summary["arms"].items():
            if arm["versus"]:
                yield _within_run("the paper's settings" if name == "vps" else f"`{name}`", summary, name)
