"""Lays out the demo in one screen: the next tokens, the change in each block, and the paired test."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from vps_eval.reporting.headings import what_was_tried
from vps_eval.reporting.run_facts import device_text, run_facts
from vps_eval.reporting.terminal import printable
from vps_eval.statistics import Summary
from vps_eval.statistics.metrics import primary

_WIDTH = 80
_BLOCKS_IN_A_ROW = 12


def demo_text(summary: Summary) -> str:
    """Returns what `vps demo` prints before the commands to try next, for the summary that `demo` returns."""
    run = run_facts(summary)
    title = _wrapped(f"{what_was_tried(summary)}, on {run['model']['name']} ({device_text(run)}).")
    parts = [title, _next_tokens(summary), _blocks(summary["blocks"]), _paired_test(summary)]
    return printable("\n\n".join(filter(None, ("\n".join(part) for part in parts))))


def replies_text(summary: Summary) -> str:
    """Returns each arm's reply to the demo's prompt, which `vps demo --verbose` prints."""
    replies = {arm: text for arm, text in summary["generation"].items() if arm != "prompt"}
    return "\n\n".join(f"The reply {_label(summary, arm)}:\n  {text!r}" for arm, text in replies.items())


def _treatment(summary: Summary) -> tuple[str, Mapping[str, Any]]:
    return next((name, arm) for name, arm in summary["arms"].items() if arm["role"] == "treatment")


def _subject(summary: Summary) -> str:
    """Returns what the arm is called. One that also has fitted scales must not pass for VPS."""
    _, arm = _treatment(summary)
    return "VPS" if arm["uses_vps"] and not arm["changes"] else "the change"


def _label(summary: Summary, arm: str) -> str:
    return f"{'without' if arm == 'baseline' else 'with'} {_subject(summary)}"


def _next_tokens(summary: Summary) -> Iterator[str]:
    yield from _wrapped(f"The likeliest tokens after {summary['prompt']!r}:")
    tokens = summary["next_tokens"]
    arms = list(tokens[0]["probability"])
    rows = [[repr(token["text"]), *(f"{token['probability'][arm]:.1%}" for arm in arms)] for token in tokens]
    yield from _aligned([["", *(_label(summary, arm) for arm in arms)], *rows])


def _blocks(sizes: Mapping[str, float]) -> Iterator[str]:
    if sizes:
        yield "The size of VPS's change, in percent of a layer's output, averaged by block:"
    cells = [(name.removeprefix("layers_"), f"{100 * size:.1f}") for name, size in sizes.items()]
    for start in range(0, len(cells), _BLOCKS_IN_A_ROW):
        numbers, percentages = zip(*cells[start : start + _BLOCKS_IN_A_ROW], strict=True)
        yield from _aligned([["block", *numbers], ["change", *percentages]])


def _paired_test(summary: Summary) -> Iterator[str]:
    """Yields one sentence and two rows. An outcome that needs more words gets the run's whole verdict."""
    name, arm = _treatment(summary)
    comparison = arm["versus"].get("baseline")
    if not comparison or "failed" in comparison:
        yield from _wrapped(summary["verdict"])
        return
    metric = primary(summary, comparison)
    test = comparison[metric.name]
    if summary["outcome"] in ("no_effect", "hurts"):
        finding = "a measurable loss" if summary["outcome"] == "hurts" else "no measurable change"
        yield from _wrapped(
            f"On {comparison['n']} model-written, model-labelled questions, too few to show a small effect, "
            f"{_subject(summary)} corrects {test['up']} and spoils {test['down']}, which is {finding}:"
        )
    else:
        yield from _wrapped(summary["verdict"])
    interval = " to ".join(f"{100 * bound:+z.1f}" for bound in test["interval"] or ())
    rows = [["", "right", "change in points", "95% interval"]]
    for each, change in (("baseline", ["", ""]), (name, [f"{100 * test['difference']:+z.1f}", interval])):
        figures = summary["arms"][each]
        rows.append([_label(summary, each), f"{figures[metric.name]['correct']} of {figures['n']}", *change])
    yield from _aligned(rows)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, break_on_hyphens=False)


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yields an indented table whose first column is flush left, and whose others are flush right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        figures = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  ".join(["", label + " " * (widths[0] - cell_len(label)), *figures]).rstrip()
