"""The study's Markdown tables, and the places in a page that they fill."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from study import findings
from study.findings import Finding, Summaries
from vps_eval.statistics.comparisons import GOLD_MEASURES
from vps_eval.statistics.metrics import ACC
from vps_eval.statistics.wording import p_text

_PLACE = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end -->", re.DOTALL)
_BRIEF = "model|comparison|n|accuracy|up / down|change [95%]|corrected p"
_COLUMNS = f"{_BRIEF}|p|detectable|change in acc|gold, raw|gold, among choices"
_FAMILIES = (
    findings.headline,
    findings.controls,
    findings.gsm8k,
    findings.refinement,
    findings.calibration,
    findings.cause,
    findings.variants,
    findings.penalty,
    findings.search,
    findings.ablation,
)
_ANSWER = {
    "The paper's settings": findings.headline,
    "Calibrated on ARC-Easy": findings.calibration,
    "Is that thanks to VPS?": findings.cause,
}
_ROUNDINGS = {
    "small-float32-repacked": "the batches, in float32",
    "small-bfloat16-repacked": "the batches, in bfloat16",
    "small-bfloat16": "bfloat16 for float32",
}
_ON_OTHER_TEXT = {
    ("small-vps-0-text", "vps"): "VPS gains",
    ("small-vps-0-text", "fitted_random"): "gains on random features",
    ("small-vps-0-text", "fitted_scale"): "plain scale",
    ("small-kl-0-text", "scale"): "plain scale with the penalty",
    ("large-scale-0-text", "scale"): "plain scale",
}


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
    golds = [comparison[key] for key in GOLD_MEASURES]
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
            yield [f"`{best}`", str(len(tests)), ACC.signed(worst), _change(tests[best]), _change(checked)]


def _fits(summaries: Summaries) -> Iterator[list[str]]:
    for name, summary in sorted(summaries.items()):
        if account := summary.get("calibration"):
            treatment = "scale" if account["kind"] == "scale" else "vps"
            for arm, fit in {treatment: account, **account.get("controls", {})}.items():
                before, after = (summary["arms"][a]["acc_fitted"]["accuracy"] for a in ("baseline", arm))
                yield [
                    f"`{name}`, `{arm}`",
                    f"{account['training_items']} + {summary['items']}",
                    f"{fit['best_step']} of {fit['steps']}",
                    f"{fit['validation_loss_baseline']:.3f} → {fit['validation_loss']:.3f}",
                    f"{100 * before:.1f} → {100 * after:.1f}",
                    f"{account['length_exponent']:.2f} → {fit['own_exponent']:.2f}",
                ]


def _other_text(summaries: Summaries) -> Iterator[list[str]]:
    for (name, arm), label in _ON_OTHER_TEXT.items():
        if summary := summaries.get(name):
            baseline, fitted = summary["arms"]["baseline"], summary["arms"][arm]
            yield [
                findings.model_name(summary),
                label,
                str(fitted["tokens"]),
                f"{baseline['perplexity']:.1f} → {fitted['perplexity']:.1f}",
                _change(fitted["versus"]["baseline"]["nats_per_token"], 2, 1),
            ]


def _shifts(figures: Mapping[str, Any]) -> list[str]:
    return [f"{figures[key]:.2g}" if key in figures else "" for key in ("median_shift", "largest_shift")]


def _rounding(summaries: Summaries) -> Iterator[list[str]]:
    for name, label in _ROUNDINGS.items():
        for contrast in summaries.get(name, {}).get("contrasts", ()):
            comparison = contrast["comparison"]
            flips = f"{comparison['acc_norm']['up']} / {comparison['acc_norm']['down']}"
            yield [label, contrast["arm"], str(comparison["n"]), flips, *_shifts(contrast)]


def _ties(summaries: Summaries) -> Iterator[list[str]]:
    for row in summaries.get("small-ties", {}).get("ties", ()):
        selection = "the same" if row["same_selection"] else "changed"
        yield [f"{100 * row['nudge']:g}%", selection, str(row["n"]), *_shifts(row)]


def _answer(summaries: Summaries) -> Iterator[list[str]]:
    for heading, family in _ANSWER.items():
        if found := family(summaries):
            yield ["", f"**{heading}**", *[""] * (_BRIEF.count("|") - 1)]
            yield from map(_brief_row, found)


def tables(summaries: Summaries) -> dict[str, str]:
    shift = "median shift, nats|largest shift, nats"
    return {family.__name__: _markdown(_COLUMNS, map(_row, family(summaries))) for family in _FAMILIES} | {
        "answer": _markdown(_BRIEF, _answer(summaries)),
        "sweeps": _markdown(
            "winner|points|worst change|its change where chosen|on the other items", _sweeps(summaries)
        ),
        "fits": _markdown("run and arm|items|best step|loss|accuracy|length exponent", _fits(summaries)),
        "other_text": _markdown(
            "model|fit|tokens|perplexity|change in nats per token [95%]", _other_text(summaries)
        ),
        "rounding": _markdown(f"what differs|arm|n|up / down|{shift}", _rounding(summaries)),
        "ties": _markdown(f"strength raised by|selections|scores|{shift}", _ties(summaries)),
    }


def blank_page() -> str:
    """A page with a place for every full table."""
    names = [name for name in tables({}) if name != "answer"]
    return "".join(f"## {name}\n\n<!-- table: {name} -->\n<!-- end -->\n\n" for name in names)


def fill(page: str, summaries: Summaries) -> str:
    """`page`, with the current table between each `<!-- table: NAME -->` and `<!-- end -->`."""
    made = tables(summaries)
    return _PLACE.sub(lambda place: f"<!-- table: {place[1]} -->\n{made[place[1]]}\n<!-- end -->", page)
