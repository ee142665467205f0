"""All of a summary's figures as tables of plain text, shared by the terminal and the page."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from vps_eval.reporting.brief import Brief
from vps_eval.reporting.glossary import legend
from vps_eval.reporting.table_parts import (
    SECONDARY,
    Table,
    change_text,
    change_title,
    comparisons,
    item_noun,
    row_label,
    run_facts,
    setting_text,
    twins,
    uses_vps,
)
from vps_eval.statistics.metrics import Metric, metrics_of, primary
from vps_eval.statistics.verdict import Summary
from vps_eval.statistics.wording import arm_label, p_text

_COUNTS = ("truncated", "cut_off_thinking", "unreadable", "errors")
_SECONDARY = f"This measure {SECONDARY}, whatever its p."
_GOLD = {
    "gold_logprob_normalised": "the gold answer's log-probability among the choices",
    "gold_logprob": "the gold answer's raw log-probability",
}
_FIT_COLUMNS = {
    "gains": ("gains", "d"),
    "scales": ("scales", "d"),
    "steps": ("steps", "d"),
    "best_step": ("best step", "d"),
    "validation_loss": ("loss", ".3f"),
    "own_exponent": ("exponent", ".2f"),
    "kl": ("KL", ".4f"),
}


def details_of(summary: Summary, brief: Brief) -> tuple[list[Table], dict[str, str]]:
    """Every table, and the meaning of the terms that they add to the brief's."""
    tables = [table for table in _tables(summary) if any(len(row) > 1 for row in table.rows)]
    return tables, legend(summary, "\n".join(table.text() for table in tables), brief.text())


def _tables(summary: Summary) -> list[Table]:
    tables = []
    if compared := summary.get("compared"):
        rows = [
            [entry["key"], setting_text(entry["a"]), setting_text(entry["b"])]
            for entry in compared["differences"]
        ]
        tables.append(Table("What differs between the runs", ["", "A", "B"], rows or [["nothing", "", ""]]))
    if sweep := summary.get("sweep"):
        selection = sweep["selection"]
        metric = primary(selection)
        caution = (
            f"{arm_label(selection, sweep['best'])} was chosen on these items, which flatters it. "
            "The other tables and the verdict use held-out items."
        )
        tables.append(
            replace(
                _changes(selection, metric),
                title=f"Selection split, {selection['items']} items: change from the baseline in {metric.name}",
                note="\n".join([*twins(selection), caution]),
            )
        )
    metrics = metrics_of(summary).values()
    if shares := [metric.name for metric in metrics if metric.kind == "share"]:
        tables.append(_accuracies(summary, shares))
    tables += [_perplexities(summary, metric) for metric in metrics if metric.kind == "loss"]
    tables += [_changes(summary, metric) for metric in metrics]
    tables += [_gold(summary, measure) for measure in _GOLD]
    if filtered := summary.get("filtered"):
        hard, scope = filtered["summary"], f"Hardest {filtered['hardest']} of {filtered['pool']}"
        tables += [
            _filtered_accuracies(summary, hard, scope),
            replace(
                _changes(hard, primary(hard)),
                title=f"{scope}: change in {hard['primary_metric']}, in points",
                note="Choosing items by the baseline's margin favours flips: any small change tips a near "
                "tie. The verdict uses the unfiltered items.",
            ),
        ]
    if "calibration" in summary:
        tables.append(calibration_table(summary))
    return tables


def _accuracy(figures: Mapping[str, Any] | None) -> str:
    if not figures or figures["accuracy"] is None:
        return "-"
    low, high = figures["interval"]
    return f"{100 * figures['accuracy']:.1f} [{100 * low:.1f}, {100 * high:.1f}]"


def _accuracies(summary: Summary, metrics: list[str]) -> Table:
    run = {name: arm for name, arm in summary["arms"].items() if arm["same_as"] is None}
    counts = [key for key in _COUNTS if any(arm.get(key) for arm in run.values())]
    rows = [
        [
            row_label(summary, name),
            str(arm["n"]),
            *(_accuracy(arm.get(metric)) for metric in metrics),
            *(str(arm.get(key, 0)) for key in counts),
        ]
        for name, arm in run.items()
    ]
    columns = ["", "items", *(f"{metric} [95%]" for metric in metrics)]
    columns += [key.replace("_", " ") for key in counts]
    return Table("Accuracy, in percent", columns, rows)


def _filtered_accuracies(summary: Summary, hard: Summary, scope: str) -> Table:
    metric = hard["primary_metric"]
    rows = [
        [row_label(hard, name), _accuracy(summary["arms"][name].get(metric)), _accuracy(arm.get(metric))]
        for name, arm in hard["arms"].items()
        if arm["same_as"] is None
    ]
    return Table(f"{scope}: {metric}, in percent", ["", "unfiltered [95%]", "filtered [95%]"], rows)


def _perplexities(summary: Summary, metric: Metric) -> Table:
    forms = {"n": "d", "tokens": ",", "perplexity": ".5g", metric.name: ".4f"}
    rows = [
        [row_label(summary, name), *("-" if arm[k] is None else format(arm[k], f) for k, f in forms.items())]
        for name, arm in summary["arms"].items()
        if arm["same_as"] is None
    ]
    causal = run_facts(summary).get("task") == "text" and any(uses_vps(summary, n) for n in summary["arms"])
    note = "VPS ran with stats=token, so that no token sees a later one." * causal
    return Table(
        "Perplexity", ["", f"{item_noun(summary)}s", "tokens", "perplexity", metric.unit], rows, note
    )


def _changes(summary: Summary, metric: Metric) -> Table:
    rows, decides, flips = [], False, metric.kind == "share"
    for label, comparison in comparisons(summary):
        if comparison is None:
            rows.append([label])
        elif test := comparison.get(metric.name):
            decides |= metric == primary(summary, comparison)
            chances = [p_text(test[key]) if test["interval"] else "-" for key in ("p", "p_holm")]
            row = [change_text(metric, test), *chances]
            if flips:
                detectable = "none" if test["detectable"] is None else f"{100 * test['detectable']:.1f}"
                row = [f"{test['up']}/{test['down']}", *row, detectable]
            rows.append([label, *row])
    columns = ["", *["up/down"] * flips, "change [95%]", "p", "corrected p", *["detectable"] * flips]
    note = "The test is McNemar's exact test." if flips else "Lower is better."
    title = f"{change_title(summary, metric.label)}, in {metric.unit}"
    return Table(title, columns, rows, note if decides else _SECONDARY)


def _gold(summary: Summary, measure: str) -> Table:
    with_kl = measure == "gold_logprob"
    rows = []
    for label, comparison in comparisons(summary):
        if comparison is None:
            rows.append([label])
        elif test := comparison[measure]:
            change = f"{test['difference']:+z.3f}"
            if test["interval"]:
                change += " [{:+z.3f}, {:+z.3f}]".format(*test["interval"])
            kl = "-" if comparison.get("kl") is None else f"{comparison['kl']:.3g}"
            rows.append([label, change, p_text(test["p"]), p_text(test["p_holm"]), *[kl] * with_kl])
    columns = ["", "change [95%]", "p", "corrected p", *["mean KL"] * with_kl]
    note = _SECONDARY
    if with_kl and summary["chance"] is not None:
        note += " It also moves when all the choices grow more or less likely together."
    return Table(f"{change_title(summary, _GOLD[measure])}, in nats", columns, rows, note)


def calibration_table(summary: Summary) -> Table:
    """A row for the baseline, where every fit starts, and one for each fit."""
    account = summary["calibration"]
    name = next(name for name, arm in summary["arms"].items() if arm["role"] == "treatment")
    start = {
        "validation_loss": account.get("validation_loss_baseline"),
        "own_exponent": account.get("length_exponent"),
    }
    fits: dict[str, Mapping[str, Any]] = {"baseline": start, name: account, **account.get("controls", {})}
    shown = {
        k: how for k, how in _FIT_COLUMNS.items() if any(fit.get(k) is not None for fit in fits.values())
    }
    rows = [
        [arm, *("-" if fit.get(key) is None else format(fit[key], form) for key, (_, form) in shown.items())]
        for arm, fit in fits.items()
    ]
    note = "The loss is what the fit lowers, here on the validation items; the step with the least is kept."
    if "own_exponent" in shown:
        note += " The exponent is the power of a choice's length by which its log-probability is divided."
    if "kl" in shown:
        note += " KL is how far the predictions on --kl-data moved, in nats per token."
    title = f"The fit, on {account['training_items']} training items"
    return Table(title, ["", *(heading for heading, _ in shown.values())], rows, note)
