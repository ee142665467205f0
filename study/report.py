"""Writes a results page's tables, and beside it the summaries that they come from and the plots."""

import json
from pathlib import Path

from study import tables
from study.contrasts import contrasts
from study.findings import Summaries
from study.plots import plots
from vps_eval.storage.durable import write_atomically
from vps_eval.storage.run_format import SUMMARY, read_object


def finished(out: Path, names: list[str]) -> Summaries:
    """The summaries of the runs that have one, each with any planned `contrasts` that can be made."""
    summaries = {name: summary for name in names if (summary := read_object(out / name / SUMMARY))}
    for name, summary in summaries.items():
        if found := contrasts(out, name):
            summary["contrasts"] = found
    return summaries


def kept(page: Path) -> Summaries:
    """The summaries behind a page's tables."""
    paths = sorted(page.with_suffix("").glob("*.json"))
    return {path.stem: summary for path in paths if (summary := read_object(path))}


def write_report(new: Summaries, page: Path) -> None:
    """The page keeps its text and its other runs. Summaries and plots go in a folder with the page's name.

    The tables of any further pages in that folder are rewritten too.
    """
    folder = page.with_suffix("")
    folder.mkdir(exist_ok=True)
    for name, summary in new.items():
        write_atomically(folder / f"{name}.json", json.dumps(summary, indent=1) + "\n")
    summaries = kept(page)
    text = page.read_text(encoding="utf-8") if page.exists() else tables.blank_page()
    write_atomically(page, tables.fill(text, summaries))
    for further in folder.glob("*.md"):
        write_atomically(further, tables.fill(further.read_text(encoding="utf-8"), summaries))
    for name, figure in plots(summaries).items():
        figure.savefig(folder / f"{name}.png", dpi=90)
