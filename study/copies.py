"""The comparisons on the model `large`, which in the published study is a quantised copy of Qwen2.5-Coder."""

from collections.abc import Iterator

from study.contrasts import GSM8K_ARMS
from study.findings import Finding, Row, Summaries, across_runs, holm, with_controls, within_run

# The sizes that these families were planned with. They also held runs on a copy of SmolLM2, which count with
# p = 1, so that leaving those out makes no result more measurable.
_HEADLINE_SIZE, _CALIBRATION_SIZE, _CAUSE_SIZE = 5, 8, 5

_HEADLINE = {
    "large-easy": "ARC-Easy",
    "large-challenge": "ARC-Challenge",
    "large-gsm8k": "GSM8K",
    "large-gsm8k-self": "GSM8K, label-free refinement",
}
_FITS = {"large-scale-0-test": ("plain scale", "scale"), "large-both-0-test": ("scale and VPS", "vps")}
_CONTROLS = {"large-easy-controls": "ARC-Easy", "large-challenge-controls": "ARC-Challenge"}
_REFINEMENT = {
    "large-gsm8k-gold": "GSM8K, gold-guided refinement (oracle)",
    "large-gsm8k-sc": "GSM8K, SC without refinement",
}


def headline(summaries: Summaries) -> list[Row]:
    """Returns the paper's settings against the baseline, on each task."""
    findings = [within_run(label, summaries[name]) for name, label in _HEADLINE.items() if name in summaries]
    return holm(findings, _HEADLINE_SIZE)


def calibration(summaries: Summaries) -> list[Row]:
    """Returns each fit against the baseline, on the confirmation items."""
    findings = [
        within_run(label, summaries[name], arm) for name, (label, arm) in _FITS.items() if name in summaries
    ]
    return holm(findings, _CALIBRATION_SIZE)


def cause(summaries: Summaries) -> list[Row]:
    """Returns the scale with VPS against the scale alone."""
    return holm(across_runs(summaries, "large-both-0-test", ["VPS added to the plain scale"]), _CAUSE_SIZE)


def gsm8k(summaries: Summaries) -> list[Row]:
    """Returns each arm against the baseline, and then the paper's settings against the others."""
    if not (summary := summaries.get(name := "large-gsm8k-controls")):
        return []
    findings = [within_run(label, summary, arm) for arm, label in {"vps": "VPS", **GSM8K_ARMS}.items()]
    labels = [f"VPS against {label}" for label in GSM8K_ARMS.values()]
    return [*findings, *holm(across_runs(summaries, name, labels), len(labels))]


def controls(summaries: Summaries) -> Iterator[Finding]:
    """Yields VPS and its controls on each of the two ARC sets."""
    for name, label in _CONTROLS.items():
        if summary := summaries.get(name):
            yield from with_controls(label, summary)


def refinement(summaries: Summaries) -> Iterator[Finding]:
    """Yields gold-guided refinement, and SC without refinement, against the baseline."""
    for name, label in _REFINEMENT.items():
        if summary := summaries.get(name):
            yield within_run(label, summary)
