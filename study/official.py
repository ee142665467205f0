"""The comparisons on official weights, in the families that docs/study.md lays down."""

from collections.abc import Iterator
from typing import NamedTuple

from study.findings import Finding, Summaries, against_baseline, against_fits, holm, with_controls, within_run


class Way(NamedTuple):
    """A change to GPT-2. It is fitted in `run`, and is the arm `arm` of the runs `RUN-test` and `RUN-text`."""

    label: str
    run: str
    arm: str


WAYS = (
    GUIDANCE := Way("classifier-free guidance", "gpt2-guided", "guided"),
    Way("plain scale", "gpt2-sc", "fitted_scale"),
    Way("plain scale with the KL penalty", "gpt2-kl", "scale"),
    Way("VPS gains", "gpt2-vps", "vps"),
    Way("SC gains", "gpt2-sc", "vps"),
    Way("SC gains on random features", "gpt2-sc", "fitted_random"),
    Way("plain scale and SC gains", "gpt2-both", "vps"),
)
_PAPER = {"t5-challenge": "ARC-Challenge, lettered", "gpt2-easy": "ARC-Easy", "gpt2-text": "WikiText-2"}
_AGAINST_SCALE = {
    "gpt2-vps-test": "VPS gains against the plain scale",
    "gpt2-both-test": "SC gains added to the plain scale",
}


def official(summaries: Summaries) -> list[Finding]:
    """The paper's settings against the baseline."""
    return against_baseline(summaries, _PAPER)


def official_controls(summaries: Summaries) -> Iterator[Finding]:
    for name, label in _PAPER.items():
        if summary := summaries.get(name):
            yield from with_controls(label, summary)


def hardest(summaries: Summaries) -> Iterator[Finding]:
    """On the items that the paper's confidence filter keeps."""
    if summary := summaries.get("t5-challenge"):
        yield from with_controls("least sure", {**summary["filtered"]["summary"], "run": summary["run"]})


def neighbours(summaries: Summaries) -> list[Finding]:
    """Each change to GPT-2 against the baseline."""
    found = [
        within_run(way.label, summary, way.arm)
        for way in WAYS
        if (summary := summaries.get(f"{way.run}-test"))
    ]
    return holm(found, len(WAYS))


def neighbours_cause(summaries: Summaries) -> list[Finding]:
    """VPS against what can be fitted without it."""
    return against_fits(summaries, "gpt2-sc-test", "SC gains", _AGAINST_SCALE)


def fitted_values(summaries: Summaries, way: Way) -> int:
    """Its gains and scales. The length exponent and temperature are not counted, since the baseline gets them too."""
    settings = summaries[f"{way.run}-test"]["run"]["arms"][way.arm]
    return len(settings.get("gains", ())) + len(settings.get("scales", ()))


def time_taken(summaries: Summaries, way: Way) -> float | None:
    """Over the baseline's time."""
    times = summaries.get("gpt2-cost", {}).get("times", {})
    return times.get(way.arm if way is GUIDANCE else f"{way.run}/{way.arm}")


def on_text(summaries: Summaries, way: Way) -> Finding | None:
    summary = summaries.get(f"{way.run}-text")
    return within_run(way.label, summary, way.arm) if summary else None
