"""The study's comparisons, read from the runs' summaries and corrected as docs/study.md lays down."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from study.contrasts import GSM8K_ARMS
from vps_eval.statistics import paired
from vps_eval.statistics.verdict import Summary

Summaries = Mapping[str, Summary]
SETTINGS_TRIED = 30

_SHORT_NAMES = {"qwen2.5-coder-0.5b-instruct": "Qwen2.5-Coder-0.5B", "smollm2-135m-instruct": "SmolLM2-135M"}
_HEADLINE = {
    "large-easy": "ARC-Easy",
    "large-challenge": "ARC-Challenge",
    "large-gsm8k": "GSM8K",
    "large-gsm8k-self": "GSM8K, label-free refinement",
    "small-easy": "ARC-Easy",
}
_SEARCH = {"small-easy-gamma": "ARC-Easy, best γ", "small-easy-search": "ARC-Easy, best layers, sign and τ"}
_FITS = {
    ("small-vps-0-test", "vps"): "VPS gains",
    ("small-vps-0-test", "fitted_random"): "gains on random features",
    ("small-vps-0-test", "fitted_scale"): "plain scale",
    ("small-scale-1-test", "scale"): "plain scale, second seed",
    ("small-both-0-test", "vps"): "scale and VPS",
    ("small-both-1-test", "vps"): "scale and VPS, second seed",
    ("large-scale-0-test", "scale"): "plain scale",
    ("large-both-0-test", "vps"): "scale and VPS",
}
_DECISIVE = {"small-both-0-test": "", "small-both-1-test": ", second seed", "large-both-0-test": ""}
_FITTED_CONTROLS = {"fitted_scale": "the plain scale", "fitted_random": "random features"}
_VARIANTS = {"small-prompt-0": "`stats=prompt`", "small-sc-0": "`builder=sc`"}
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


def _holm(found: list[Finding], planned: int) -> list[Finding]:
    """Holm's correction over a planned family. A comparison that is missing counts with p = 1."""
    p_values = paired.holm([f.test["p"] for f in found] + [1.0] * (planned - len(found)))
    return [_in_family(finding, p, planned) for finding, p in zip(found, p_values, strict=False)]


def _contrasts(summaries: Summaries, name: str, labels: Iterable[str]) -> Iterator[Finding]:
    """A run's kept contrasts, with no correction yet."""
    summary = summaries.get(name, {})
    for label, contrast in zip(labels, summary.get("contrasts", ()), strict=False):
        versus, before, after = contrast["other_arm"], contrast["before"], contrast["after"]
        metric = summary["primary_metric"]
        yield Finding(
            model_name(summary), label, versus, before, after, contrast["comparison"], metric, 1, None
        )


def headline(summaries: Summaries) -> list[Finding]:
    found = [_within_run(label, summaries[name]) for name, label in _HEADLINE.items() if name in summaries]
    return _holm(found, len(_HEADLINE))


def calibration(summaries: Summaries) -> list[Finding]:
    """Each fit against the baseline, on the confirmation items."""
    found = [
        _within_run(label, summaries[name], arm) for (name, arm), label in _FITS.items() if name in summaries
    ]
    return _holm(found, len(_FITS))


def cause(summaries: Summaries) -> list[Finding]:
    """VPS against what can be fitted without it."""
    found = [
        _within_run(f"VPS gains against {label}", summaries["small-vps-0-test"], other=control)
        for control, label in _FITTED_CONTROLS.items()
        if "small-vps-0-test" in summaries
    ]
    for name, seed in _DECISIVE.items():
        found += _contrasts(summaries, name, [f"VPS added to the plain scale{seed}"])
    return _holm(found, len(_FITTED_CONTROLS) + len(_DECISIVE))


def variants(summaries: Summaries) -> list[Finding]:
    """Gains fitted under another setting against the default's, on the validation items."""
    found = [f for name, label in _VARIANTS.items() for f in _contrasts(summaries, name, [label])]
    return _holm(found, len(_VARIANTS))


def penalty(summaries: Summaries) -> Iterator[Finding]:
    """The scale that was fitted with the KL penalty. It is in no family, so nothing is corrected."""
    if summary := summaries.get(name := "small-kl-0-test"):
        yield _within_run("plain scale with the penalty", summary, "scale")
        yield from _holm(list(_contrasts(summaries, name, ["with the penalty against without"])), 1)


def gsm8k(summaries: Summaries) -> list[Finding]:
    """Each arm against the baseline, and then the paper's settings against the others."""
    if not (summary := summaries.get(name := "large-gsm8k-controls")):
        return []
    found = [_within_run(label, summary, arm) for arm, label in {"vps": "VPS", **GSM8K_ARMS}.items()]
    labels = [f"VPS against {label}" for label in GSM8K_ARMS.values()]
    return found + _holm(list(_contrasts(summaries, name, labels)), len(labels))


def search(summaries: Summaries) -> list[Finding]:
    """Each sweep's winner against the baseline."""
    found = [_within_run(label, summaries[name]) for name, label in _SEARCH.items() if name in summaries]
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
