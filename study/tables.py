"""The study's Markdown tables, and the places in a page that they fill."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from study import findings
from study.findings import Finding, Summaries, model_name
from vps_eval.statistics.attribution import LENGTH_CONTROL
from vps_eval.statistics.comparisons import GOLD_MEASURES
from vps_eval.statistics.verdict import p_text, points

_PLACE = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end -->", re.DOTALL)
_BRIEF = "model|comparison|n|accuracy|up / down|change [95%]|corrected p"
_COLUMNS = f"{_BRIEF}|p|detectable|change in acc|gold, raw|gold, among choices"


def _markdown(columns: str, rows: Iterable[list[str]]) -> str:
    heads, body = columns.split("|"), [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", *body]) if body else "Not run."


def _change(test: Mapping[str, Any], digits: int = 1, unit: float = 100) -> str:
    middle, low, high = (f"{unit * value:+z.{digits}f}" for value in (test["difference"], *test["interval"]))
    return f"{middle} [{low}, {high}]"


def _brief_row(finding: Finding) -> list[str]:
    test = finding.test
    return [
        finding.model,
        finding.label,
        str(finding.comparison["n"]),
        f"{100 * finding.before:.1f} → {100 * finding.after:.1f}",
        f"{test['up']} / {test['down']}",
        _change(test),
        p_text(finding.corrected_p),
    ]


def _row(finding: Finding) -> list[str]:
    comparison = finding.comparison
    # The length control has the baseline's raw log-probabilities, and a temperature that the gains lack.
    golds = [None if finding.versus == LENGTH_CONTROL else comparison[key] for key in GOLD_MEASURES]
    return [
        *_brief_row(finding),
        p_text(finding.test["p"]),
        "none" if finding.detectable is None else f"{100 * finding.detectable:.1f}",
        "" if finding.metric == "acc" else _change(comparison["acc"]),
        *(_change(gold, 2, 1) if gold else "" for gold in golds),
    ]


def _sweeps(summaries: Summaries) -> Iterator[list[str]]:
    for name in ("small-gamma", "small-search"):
        if summary := summaries.get(name):
            sweep = summary["sweep"]
            tests = {
                arm: figures["versus"]["baseline"]["acc_norm"]
                for arm, figures in sweep["selection"]["arms"].items()
                if figures["versus"]
            }
            worst = min(test["difference"] for test in tests.values())
            checked = summary["arms"][sweep["best"]]["versus"]["baseline"]["acc_norm"]
            best = sweep["best"]
            yield [f"`{best}`", str(len(tests)), points(worst), _change(tests[best]), _change(checked)]


def _fits(summaries: Summaries) -> Iterator[list[str]]:
    for _, summary in sorted(summaries.items()):
        if fit := summary.get("calibration"):
            losses = f"{fit['validation_loss_baseline']:.3f} → {fit['validation_loss']:.3f}"
            recipe = f"`{fit['objective']}`, seed {summary['run']['recipe']['seed']}"
            steps = f"{fit['best_step']} of {fit['steps']}"
            yield [model_name(summary), recipe, steps, losses, f"{fit['length_exponent']:.2f}"]


def _text(summaries: Summaries) -> Iterator[list[str]]:
    for seed in range(3):
        if summary := summaries.get(f"small-text-fit-{seed}"):
            for arm in ("vps", "random", "reversed"):
                comparison = summary["arms"][arm]["versus"]["baseline"]
                label = f"seed {seed}" + f", {arm}" * (arm != "vps")
                yield [
                    label,
                    str(comparison["n"]),
                    _change(comparison["gold_logprob"], 1, 1),
                    f"{comparison['kl']:.3f}",
                ]


def tables(summaries: Summaries) -> dict[str, str]:
    families = (findings.headline, findings.controls, findings.refinement, findings.search, findings.ablation)
    return {family.__name__: _markdown(_COLUMNS, map(_row, family(summaries))) for family in families} | {
        "answer": _markdown(_BRIEF, map(_brief_row, findings.headline(summaries))),
        "sweeps": _markdown(
            "winner|points|worst change|its change where chosen|on the other items", _sweeps(summaries)
        ),
        "fits": _markdown(
            "model|fitted for|best step|validation loss|the control's length exponent", _fits(summaries)
        ),
        "text": _markdown("gains|n|a solution's log-probability, nats|KL a token", _text(summaries)),
    }


def blank_page() -> str:
    """A page with a place for every full table."""
    names = [name for name in tables({}) if name != "answer"]
    return "".join(f"## {name}\n\n<!-- table: {name} -->\n<!-- end -->\n\n" for name in names)


def fill(page: str, summaries: Summaries) -> str:
    """`page`, with the current table between each `<!-- table: NAME -->` and `<!-- end -->`."""
    made = tables(summaries)
    return _PLACE.sub(lambda place: f"<!-- table: {place[1]} -->\n{made[place[1]]}\n<!-- end -->", page)
