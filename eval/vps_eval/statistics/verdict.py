"""The few sentences that say whether an arm helped, from the corrected p of its primary metric."""

from collections.abc import Iterator, Mapping
from typing import Any

from vps_eval.statistics.attribution import (
    LENGTH_CONTROL,
    direction,
    kind_of,
    own_controls,
    standing,
    thanks_to_vps,
)
from vps_eval.statistics.metrics import Metric, metrics_of, primary
from vps_eval.statistics.paired import ALPHA, items_needed
from vps_eval.statistics.perplexity import FEWEST_PASSAGES
from vps_eval.statistics.wording import amount, arm_label, interval_text, listed, p_clause

Summary = dict[str, Any]  # the contents of summary.json
_SEEN = "on items that chose, fitted or prompted it, which is no test"
_WORTH_FINDING = 0.02


def is_text(summary: Summary) -> bool:
    """Whether it is of perplexities, and not of answers."""
    return primary(summary).kind == "loss"


def judge(summary: Summary) -> Summary:
    """The `outcome` and the `verdict`. If they are about a calibration, also the `answers` to its two questions."""
    arms = summary["arms"]
    compared = [n for n, arm in arms.items() if arm["role"] == "treatment" and _versus(summary, n)]
    compared.sort(key=lambda name: -standing(summary, _versus(summary, name))[1])
    fair = [name for name in compared if not arms[name]["oracle"]]
    tested = [name for name in fair if _test(summary, name)["interval"]]
    if not compared:
        verdict = "No verdict: no arm was scored on the same items as the baseline."
        return {"outcome": "no_comparison", "verdict": verdict}
    if not fair:
        claim = "VPS" if _vps_alone(summary, compared[0]) else "the arm"
        effect = f"{compared[0]} {_effect(summary, compared[0])}"
        verdict = (
            f"Oracle result, which cannot show that {claim} helps: {effect} after seeing the gold labels."
        )
        return {"outcome": "oracle", "verdict": verdict}
    if not tested:
        return {"outcome": "too_short", "verdict": too_short(f"{fair[0]} {_effect(summary, fair[0])}")}

    gains, losses = ([name for name in tested if _sign(summary, name) == sign] for sign in (1, -1))
    if gains:
        name = min(gains, key=lambda name: (bool(_doubt(summary, name)), not _credited(summary, name)))
        outcome, finding = "helps" if _credited(summary, name) else "unattributed", _gain(summary, name)
    elif losses:
        name = losses[-1]
        outcome, finding = "hurts", _claim(summary, name, "hurts")
    else:
        name, best_of = tested[0], f"as the best of {len(tested)} arms, " * (len(tested) > 1)
        finding = (
            f"No effect detected: {best_of}{name} {_effect(summary, name)}; {_possible(summary, tested)}"
        )
        outcome = "no_effect"
    if losses and len(tested) > 1:
        finding += f"; {len(losses)} of the {len(tested)} arms did worse than the baseline"
        if not gains and (undecided := [other for other in tested if other not in losses]):
            finding += f", and for the rest {_possible(summary, undecided)}"
    if fair != compared:
        finding += "; oracle arms saw the gold labels and do not count"
    sentences = [
        finding,
        *(_items_needed(summary, name) if outcome == "no_effect" else ()),
        *_share_of_vps(summary, name),
        *other_metric(summary, {other: _versus(summary, other) for other in tested}),
        *_weak_baseline(summary, name),
    ]
    answers = {"answers": _answers(summary, name)} if "fitted" in arms[name] else {}
    return {"outcome": outcome, "verdict": ". ".join(sentences) + ".", **answers}


def too_short(change: str) -> str:
    return (
        f"No verdict: {change}, but a test needs {FEWEST_PASSAGES} different passages of full length; "
        "give more text, or a smaller --window."
    )


def overlooked(summary: Summary, comparison: Mapping[str, Any]) -> Iterator[tuple[Metric, Mapping[str, Any]]]:
    """The metrics that moved measurably, in a way that the primary one did not."""
    for metric in metrics_of(summary).values():
        test = comparison.get(metric.name)
        if test and metric.better * direction(test) not in (0, standing(summary, comparison)[0]):
            yield metric, test


def other_metric(summary: Summary, comparisons: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """A sentence on the largest such change among these arms' comparisons, if there is one."""
    moved = [(name, *found) for name, own in comparisons.items() for found in overlooked(summary, own)]
    if moved:
        name, metric, test = max(moved, key=lambda found: abs(found[2]["difference"]))
        more = f", the largest of {len(moved)} such changes" * (len(moved) > 1)
        yield f"But {name} measurably changed {metric.label}, by {amount(metric, test)}{more}"


def _versus(summary: Summary, name: str) -> Mapping[str, Any]:
    return dict(summary["arms"][name]["versus"].get(summary["baseline"], {}))


def _test(summary: Summary, name: str) -> Mapping[str, Any]:
    comparison = _versus(summary, name)
    return dict(comparison[comparison["primary_metric"]])


def _sign(summary: Summary, name: str) -> int:
    return standing(summary, _versus(summary, name))[0]


def _family_size(summary: Summary) -> int:
    return sum(summary["baseline"] in arm["versus"] for arm in summary["arms"].values())


def _vps_alone(summary: Summary, name: str) -> bool:
    arm = summary["arms"][name]
    return arm["uses_vps"] and not arm["changes"] and "scales" not in arm.get("fitted", ())


def _doubt(summary: Summary, name: str) -> str | None:
    """Why a gain over the baseline is in doubt, if it is. Most of a calibration's controls are a separate question."""
    arm = summary["arms"][name]
    if arm["seen"]:
        return _SEEN
    for control, comparison in own_controls(summary, name).items():
        sign, _ = standing(summary, comparison)
        if sign <= 0 and ("fitted" not in arm or kind_of(control) == LENGTH_CONTROL):
            does = "does measurably worse than" if sign else "does not measurably beat"
            return f"it {does} the control {arm_label(summary, control)}"
    if arm["notes"]:
        return "it has a caveat, given in the warnings"
    if arm["errors"]:
        return f"it failed on {arm['errors']} of the items, which were left out"
    return None


def _credited(summary: Summary, name: str) -> bool:
    """Whether its gain is beyond doubt, and for a calibration also thanks to VPS."""
    fitted = "fitted" in summary["arms"][name]
    return not _doubt(summary, name) and (not fitted or thanks_to_vps(summary, name)[0] == "yes")


def _answers(summary: Summary, name: str) -> dict[str, str]:
    sign, (thanks, _) = _sign(summary, name), thanks_to_vps(summary, name)
    better = "no" if sign < 0 else "yes" if sign and not _doubt(summary, name) else "not_shown"
    if thanks == "yes" and better != "yes":
        thanks = "not_shown"
    return {"arm": name, "better_than_baseline": better, "thanks_to_vps": thanks}


def _effect(summary: Summary, name: str) -> str:
    comparison, test, total = _versus(summary, name), _test(summary, name), summary["items"]
    metric, n = primary(summary, comparison), comparison["n"]
    items = (
        f"{n}{f' of {total}' * (n != total)} {'passage' if is_text(summary) else 'item'}{'s' * (total != 1)}"
    )
    effect = f"changed {metric.label} by {amount(metric, test)} on {items}"
    if not test["interval"]:
        return effect
    corrected = "corrected " * (_family_size(summary) > 1)
    return f"{effect} ({interval_text(metric, test)}, {corrected}{p_clause(test['p_holm'])})"


def _claim(summary: Summary, name: str, verb: str) -> str:
    if _vps_alone(summary, name):
        return f"VPS {verb} here: {name} {_effect(summary, name)}"
    return f"The arm {name} {verb} here: it {_effect(summary, name)}"


def _gain(summary: Summary, name: str) -> str:
    effect = f"{name} {_effect(summary, name)}"
    if doubt := _doubt(summary, name):
        return f"Not shown to help: {effect}, but {doubt}"
    if "fitted" in summary["arms"][name]:
        return f"Better than the baseline: yes; {effect}"
    checked = "it beats every control" if own_controls(summary, name) else "no control was run"
    return f"{_claim(summary, name, 'helps')}; {checked}"


def _possible(summary: Summary, names: list[str]) -> str:
    metric = primary(summary, _versus(summary, names[0]))
    bounds = [metric.better * bound for name in names for bound in _test(summary, name)["interval"]]
    if metric.kind == "loss":
        low, high = metric.signed(-max(bounds)), metric.signed(-min(bounds))
        return f"any change from {low} to {high} {metric.unit} remains possible"
    sides = [("gain", max(bounds)), ("loss", -min(bounds))]
    sizes = [f"a {side} of up to {100 * size:.1f} points" for side, size in sides if size > 0]
    return f"{' or '.join(sizes)} remains possible"


def _items_needed(summary: Summary, name: str) -> Iterator[str]:
    if not is_text(summary):
        test = _test(summary, name)
        rate = (test["up"] + test["down"]) / (n := _versus(summary, name)["n"])
        needed = float(f"{items_needed(_WORTH_FINDING, rate, ALPHA / _family_size(summary)):.2g}")
        # With fewer flips than the difference itself brings, the figure is that of the kindest case.
        more = ", so this run had enough" if n >= needed else " or more" * (rate < _WORTH_FINDING)
        yield f"Finding a difference of {100 * _WORTH_FINDING:g} points takes about {needed:,.0f} items{more}"


def _share_of_vps(summary: Summary, name: str) -> Iterator[str]:
    """For an arm that has VPS among other things: how much of its effect is known to be due to VPS."""
    arm = summary["arms"][name]
    if not arm["uses_vps"]:
        return
    against_controls, control = thanks_to_vps(summary, name) if "fitted" in arm else (None, None)
    if control:
        does = {"yes": "beats every control, the nearest being", "no": "does measurably worse than"}
        reason = (
            f"it {does.get(str(against_controls), 'does not measurably beat')} {arm_label(summary, control)}"
        )
        if comparison := own_controls(summary, name)[control]:
            metric = primary(summary, comparison)
            if (test := comparison[metric.name])["interval"]:
                reason += f" ({amount(metric, test)}, {interval_text(metric, test)})"
        thanks = _answers(summary, name)["thanks_to_vps"]
        yield f"Thanks to VPS: {thanks.replace('_', ' ')}{';' if thanks == against_controls else ', though'} {reason}"
    elif against_controls and _answers(summary, name)["better_than_baseline"] == "yes":
        yield "Thanks to VPS: not tested; calibrate with --controls to find out"
    elif arm["changes"] and _sign(summary, name):
        yield f"It has {listed(arm['changes'])} as well as VPS, so this does not show what VPS does"


def _weak_baseline(summary: Summary, name: str) -> Iterator[str]:
    if is_text(summary):
        return
    arms, chance = summary["arms"], summary["chance"]
    figures = arms[arms[name].get("fitted_baseline", summary["baseline"])][arms[name]["primary_metric"]]
    if not figures["correct"]:
        hard = ", so the task may be too hard to show an effect" * (not _sign(summary, name))
        yield f"The baseline got no item right{hard}"
    elif chance is not None and figures["interval"][0] <= chance:
        yield f"The baseline is not measurably above chance ({chance:.0%}), so it may only be guessing"
