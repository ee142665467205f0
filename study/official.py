"""The comparisons on official weights, in the families that docs/study.md lays down."""

from collections.abc import Iterator
from typing import NamedTuple

from study.findings import Finding, Missing, Row, Summaries, across_runs, holm, with_controls, within_run


class Method(NamedTuple):
    """One of the changes to GPT-2 that the study sets side by side.

    Attributes:
        label: What a table calls it.
        run: The run in which it is fitted. The runs `RUN-test` and `RUN-text` evaluate it.
        arm: Its arm in those runs.
    """

    label: str
    run: str
    arm: str


METHODS = (
    GUIDANCE := Method("classifier-free guidance", "gpt2-guided", "guided"),
    Method("plain scale", "gpt2-sc", "fitted_scale"),
    Method("plain scale with the KL penalty", "gpt2-kl", "scale"),
    Method("VPS gains", "gpt2-vps", "vps"),
    Method("SC gains", "gpt2-sc", "vps"),
    Method("SC gains on random features", "gpt2-sc", "fitted_random"),
    Method("plain scale and SC gains", "gpt2-both", "vps"),
)
TEXT = "WikiText-2"
_GPT2 = "GPT-2"
_PAPER = {
    "t5-challenge": ("Flan-T5-base", "ARC-Challenge, lettered"),
    "gpt2-easy": (_GPT2, "ARC-Easy"),
    "gpt2-text": (_GPT2, TEXT),
}
_FITTED_CONTROLS = {
    "fitted_scale": "SC gains against the plain scale",
    "fitted_random": "SC gains against random features",
}
_AGAINST_SCALE = {
    "gpt2-vps-test": "VPS gains against the plain scale",
    "gpt2-both-test": "SC gains added to the plain scale",
}


def official(summaries: Summaries) -> list[Row]:
    """Returns the paper's settings against the baseline."""
    return holm(
        within_run(label, summaries[name]) if name in summaries else Missing(model, label)
        for name, (model, label) in _PAPER.items()
    )


def official_controls(summaries: Summaries) -> Iterator[Finding]:
    """Yields the paper's settings and their controls against the baseline, and against each other."""
    for name, (_, label) in _PAPER.items():
        if summary := summaries.get(name):
            yield from with_controls(label, summary)


def hardest(summaries: Summaries) -> Iterator[Finding]:
    """Yields VPS and its controls on the items that the paper's confidence filter keeps."""
    if summary := summaries.get("t5-challenge"):
        yield from with_controls("least sure", {**summary["filtered"]["summary"], "run": summary["run"]})


def neighbours(summaries: Summaries) -> list[Row]:
    """Returns each change to GPT-2 against the baseline, in the order of `METHODS`."""
    runs = ((method, summaries.get(f"{method.run}-test")) for method in METHODS)
    return holm(
        within_run(method.label, summary, method.arm) if summary else Missing(_GPT2, method.label)
        for method, summary in runs
    )


def neighbours_cause(summaries: Summaries) -> list[Row]:
    """Returns VPS against what can be fitted without it."""
    summary = summaries.get("gpt2-sc-test")
    rows = [
        within_run(label, summary, other=control) if summary else Missing(_GPT2, label)
        for control, label in _FITTED_CONTROLS.items()
    ]
    for name, label in _AGAINST_SCALE.items():
        rows.append(next(across_runs(summaries, name, [label]), Missing(_GPT2, label)))
    return holm(rows)


def fitted_values(summaries: Summaries, method: Method) -> int:
    """Counts a method's gains and scales. Its length correction, which the baseline gets too, is left out."""
    settings = summaries[f"{method.run}-test"]["run"]["arms"][method.arm]
    return len(settings.get("gains", ())) + len(settings.get("scales", ()))


def time_taken(summaries: Summaries, method: Method) -> float | None:
    """Returns a method's time as a multiple of the baseline's, if it was measured."""
    times = summaries.get("gpt2-cost", {}).get("times", {})
    return times.get(method.arm if method is GUIDANCE else f"{method.run}/{method.arm}")


def on_text(summaries: Summaries, method: Method) -> Finding | None:
    """Returns a method's change in perplexity, if it was measured."""
    summary = summaries.get(f"{method.run}-text")
    return within_run(method.label, summary, method.arm) if summary else None
