"""How each fit of a calibration went."""

from collections.abc import Mapping
from typing import Any

from vps_eval.reporting.table_parts import Table
from vps_eval.statistics.verdict import Summary

_COLUMNS = {
    "gains": ("gains", "d"),
    "scales": ("scales", "d"),
    "steps": ("steps", "d"),
    "best_step": ("best step", "d"),
    "validation_loss": ("loss", ".3f"),
    "own_exponent": ("exponent", ".2f"),
    "kl": ("KL", ".4f"),
}


def calibration_table(summary: Summary) -> Table:
    """A row for the baseline, where every fit starts, and one for each fit."""
    account = summary["calibration"]
    name = next(name for name, arm in summary["arms"].items() if arm["role"] == "treatment")
    start = {
        "validation_loss": account.get("validation_loss_baseline"),
        "own_exponent": account.get("length_exponent"),
    }
    fits: dict[str, Mapping[str, Any]] = {"baseline": start, name: account, **account.get("controls", {})}
    shown = {k: how for k, how in _COLUMNS.items() if any(fit.get(k) is not None for fit in fits.values())}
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
