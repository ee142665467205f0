"""The sentence or two that say whether VPS helped, from the corrected p of the primary metric."""

from collections.abc import Mapping
from typing import Any

from vps_eval.statistics.attribution import (
    FITTED_ON,
    LENGTH_CONTROL,
    kind_of,
    lead,
    own_controls,
    thanks_to_vps,
)
from vps_eval.statistics.paired import ALPHA
from vps_eval.statistics.perplexity import FEWEST_PASSAGES, LOSS

Summary = dict[str, Any]  # the contents of summary.json
_SEEN = "on items that its fit has seen, which is no test"


def arm_label(summary: Summary, name: str) -> str:
    """An arm's name as every output shows it, so that none can omit that it is an oracle."""
    return f"{name} (oracle)" if summary["arms"][name]["oracle"] else name


def points(difference: float) -> str:
    """A difference of accuracies in signed percentage points."""
    return f"{100 * difference:+z.1f}"


def is_text(summary: Summary) -> bool:
    """Whether it is of perplexities, where lower is better, and not of accuracies."""
    return bool(summary.get("primary_metric") == LOSS)


def nats(difference: float) -> str:
    return f"{difference:+z.4f}"


def too_short(change: str) -> str:
    return (
        f"No verdict: {change}, but a test needs {FEWEST_PASSAGES} different passages of full length; "
        "give more text, or a smaller --window."
    )


def p_text(p: float) -> str:
    if p < 0.001:
        return "<0.001"
    # Rounding must not make a p look as if it lay on the threshold.
    return f"{p:.4f}" if round(p, 3) == ALPHA else f"{p:.3f}"


def direction(test: Mapping[str, Any]) -> int:
    """1 for a rise that survives the correction, -1 for such a fall, otherwise 0."""
    return lead(test, 1)


def _ranked(summary: Summary) -> list[str]:
    """The treatments that share items with the baseline, the best first."""
    arms, baseline = summary["arms"], summary["baseline"]
    compared = [
        name for name, arm in arms.items() if arm["role"] == "treatment" and baseline in arm["versus"]
    ]
    return sorted(compared, key=lambda name: -_better(summary) * _test(summary, name)["difference"])


def _tested(summary: Summary) -> list[str]:
    """Those of them that are no oracles and have an interval."""
    return [n for n in _ranked(summary) if not summary["arms"][n]["oracle"] and _test(summary, n)["interval"]]


def _leading(summary: Summary) -> str:
    """The tested arm with the best claim: a gain that is beyond doubt and VPS's own, or else the largest change."""

    def weakness(name: str) -> tuple[bool, bool, bool]:
        if lead(_test(summary, name), _better(summary)) <= 0:
            return True, True, True
        fitted = "fitted" in summary["arms"][name]
        uncredited = fitted and thanks_to_vps(summary, name, _better(summary))[0] != "yes"
        return False, _doubt(summary, name) is not None, uncredited

    return min(_tested(summary), key=weakness)


def answers_for(summary: Summary) -> dict[str, str] | None:
    """If the verdict is about a calibration, its two questions as words for programs."""
    if not _tested(summary) or "fitted" not in summary["arms"][name := _leading(summary)]:
        return None
    sign = lead(_test(summary, name), _better(summary))
    better = "no" if sign < 0 else "yes" if sign and not _doubt(summary, name) else "not_shown"
    thanks = thanks_to_vps(summary, name, _better(summary))[0]
    if thanks == "yes" and better != "yes":
        thanks = "not_shown"
    return {"arm": name, "better_than_baseline": better, "thanks_to_vps": thanks}


def _second_answer(summary: Summary, answers: Mapping[str, str]) -> str:
    name = answers["arm"]
    against_controls, control = thanks_to_vps(summary, name, _better(summary))
    if control is None:
        if answers["better_than_baseline"] != "yes":
            return ""
        if against_controls == "no":
            return f" Thanks to VPS: no, since {name} runs without it."
        return " Thanks to VPS: not tested; calibrate with --controls to find out."
    does = {"yes": "beats every control, the nearest being", "no": "does measurably worse than"}
    reason = f"it {does.get(against_controls, 'does not measurably beat')} {arm_label(summary, control)}"
    if (test := own_controls(summary, name)[control]) and test["interval"]:
        shown, unit = (nats, "nats per token") if is_text(summary) else (points, "points")
        low, high = map(shown, test["interval"])
        reason += f" ({shown(test['difference'])} {unit}, 95% interval {low} to {high})"
    joint = ", though" if against_controls != answers["thanks_to_vps"] else ";"
    return f" Thanks to VPS: {answers['thanks_to_vps'].replace('_', ' ')}{joint} {reason}."


def verdict_for(summary: Summary) -> tuple[str, str]:
    """The outcome as a word for programs, and as a sentence for people. A calibration may get a second one."""
    arms, compared, answers = summary["arms"], _ranked(summary), answers_for(summary)
    fair = [name for name in compared if not arms[name]["oracle"]]
    oracles = [name for name in compared if arms[name]["oracle"]]
    if not compared:
        return "no_comparison", "No verdict: no VPS arm was scored on the same items as the baseline."
    if not fair:
        return "oracle", (
            f"Oracle result, which cannot show that VPS helps: {_effect(summary, oracles[0])} "
            "after seeing the gold labels."
        )

    tested = _tested(summary)
    if not tested:
        return "too_short", too_short(_effect(summary, fair[0]))
    fair = tested
    gains = [name for name in fair if lead(_test(summary, name), _better(summary)) > 0]
    losses = [name for name in fair if lead(_test(summary, name), _better(summary)) < 0]
    if gains:
        best = _leading(summary)
        if (doubt := _doubt(summary, best)) == _SEEN:
            outcome, sentence = (
                "unattributed",
                f"Better than the baseline, but {doubt}: {_effect(summary, best)}",
            )
        elif doubt:
            outcome, sentence = "unattributed", f"Not shown to help: {_effect(summary, best)}, but {doubt}"
        elif answers:
            outcome = "helps" if answers["thanks_to_vps"] == "yes" else "unattributed"
            sentence = f"Better than the baseline: yes; {_effect(summary, best)}"
        else:
            controlled = any(arms[other]["role"] == "control" for other in arms[best]["versus"])
            checked = "it beats every control" if controlled else "no control was run"
            outcome, sentence = "helps", f"VPS helps here: {_effect(summary, best)}; {checked}"
        if losses:
            sentence += f"; {len(losses)} of the {len(fair)} VPS arms did worse than the baseline"
    elif losses:
        cause = "The scale" if arms[losses[-1]].get("fitted") == ["scales"] else "VPS"
        outcome, sentence = "hurts", f"{cause} hurts here: {_effect(summary, losses[-1])}"
        if len(fair) > 1:
            sentence += f"; {len(losses)} of the {len(fair)} VPS arms did worse than the baseline"
        if undecided := [name for name in fair if name not in losses]:
            sentence += f", and for the rest {_compatible(summary, undecided)}"
    else:
        found = _effect(summary, fair[0])
        if len(fair) > 1:
            found = f"as the best of {len(fair)} VPS arms, {found}"
        outcome, sentence = "no_effect", f"No effect detected: {found}; {_compatible(summary, fair)}"
    if oracles:
        sentence += "; oracle arms saw the gold labels and do not count"
    return outcome, sentence + "." + (_second_answer(summary, answers) if answers else "")


def _better(summary: Summary) -> int:
    return -1 if is_text(summary) else 1


def _test(summary: Summary, name: str) -> Mapping[str, Any]:
    return summary["arms"][name]["versus"][summary["baseline"]][summary["primary_metric"]]


def _effect(summary: Summary, name: str) -> str:
    test = _test(summary, name)
    n = summary["arms"][name]["versus"][summary["baseline"]]["n"]
    items = str(n) if n == summary["items"] else f"{n} of {summary['items']}"
    plural = "s" * (summary["items"] != 1)
    if is_text(summary):
        shown, change = (
            nats,
            f"the loss by {nats(test['difference'])} nats per token on {items} passage{plural}",
        )
    else:
        shown = points
        change = f"{summary['primary_metric']} by {points(test['difference'])} points on {items} item{plural}"
    if not test["interval"]:
        return f"{name} changed {change}"
    low, high = map(shown, test["interval"])
    family = sum(summary["baseline"] in arm["versus"] for arm in summary["arms"].values())
    p = p_text(test["p_holm"])
    return (
        f"{name} changed {change} (95% interval {low} to {high}, {'corrected ' * (family > 1)}"
        f"p {p.replace('<', '< ') if '<' in p else '= ' + p})"
    )


def _compatible(summary: Summary, names: list[str]) -> str:
    low, high = zip(*(_test(summary, name)["interval"] for name in names), strict=True)
    if is_text(summary):
        return f"any change from {nats(min(low))} to {nats(max(high))} nats per token remains possible"
    sides = [("gain", max(high)), ("loss", -min(low))]
    sizes = [f"a {side} of up to {100 * size:.1f} points" for side, size in sides if size > 0]
    return f"{' or '.join(sizes)} remains possible"


def _doubt(summary: Summary, name: str) -> str | None:
    """Why a gain over the baseline is in doubt, if it is. Most of a calibration's controls are a separate question."""
    arm = summary["arms"][name]
    for control, test in own_controls(summary, name).items():
        if "fitted" not in arm or kind_of(control) == LENGTH_CONTROL:
            if (sign := lead(test, _better(summary))) < 0:
                return f"it does measurably worse than the control {arm_label(summary, control)}"
            if sign == 0:
                return f"it does not measurably beat the control {arm_label(summary, control)}"
    if any(FITTED_ON in note for note in arm["notes"]):
        return _SEEN
    if arm["notes"]:
        return "it has a caveat, given in the warnings"
    if arm["errors"]:
        return f"it failed on {arm['errors']} of the items, which were left out"
    return None
