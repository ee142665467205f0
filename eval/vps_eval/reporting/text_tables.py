"""The tables of a run that measures a loss: on a text, or on worked solutions."""

from vps_eval.reporting.table_parts import (
    Table,
    change_text,
    change_title,
    comparisons,
    item_noun,
    row_label,
    run_facts,
)
from vps_eval.statistics.verdict import Summary, p_text


def perplexities(summary: Summary) -> Table:
    forms = {"n": "d", "tokens": ",", "perplexity": ".5g", summary["primary_metric"]: ".4f"}
    rows = [
        [row_label(summary, name), *("-" if arm[k] is None else format(arm[k], f) for k, f in forms.items())]
        for name, arm in summary["arms"].items()
        if arm["same_as"] is None
    ]
    causal = run_facts(summary).get("task") == "text"
    note = "VPS ran with stats=token, so that no token sees a later one." * causal
    return Table(
        "Perplexity", ["", f"{item_noun(summary)}s", "tokens", "perplexity", "nats per token"], rows, note
    )


def loss_changes(summary: Summary) -> Table:
    rows = []
    for label, comparison in comparisons(summary):
        if comparison is None:
            rows.append([label])
            continue
        test = comparison[summary["primary_metric"]]
        chances = [p_text(test[key]) if test["interval"] else "-" for key in ("p", "p_holm")]
        rows.append([label, change_text(summary, test), *chances])
    note = f"Lower is better. The test is a t test over {item_noun(summary)}s."
    title = f"{change_title(summary, 'the loss')}, in nats per token"
    return Table(title, ["", "change [95%]", "p", "corrected p"], rows, note)
