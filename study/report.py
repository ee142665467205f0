"""Writes a results page's tables, and beside it the plots and the summaries and fits that they come from."""

import json
import warnings
from pathlib import Path
from typing import Any

from study import tables
from study.contrasts import contrasts
from study.findings import Summaries, file_stem
from study.plan import StudyPlan
from study.plots import plots
from vps_eval.runs.durable import write_atomically
from vps_eval.runs.legacy.summaries import upgrade_summary
from vps_eval.runs.run_format import SUMMARY, read_object
from vps_eval.statistics import Summary

_NAME = "name_in_plan"  # a summary that lacks this key is in a file of that name


def finished(plan: StudyPlan) -> Summaries:
    """Returns the summaries of the plan's runs that have finished, each with its planned `contrasts`."""
    stored = {name: read_object(plan.out / name / SUMMARY) for name in plan.runs}
    summaries = {name: summary for name, summary in stored.items() if summary and "run" in summary}
    for name, summary in summaries.items():
        if planned := contrasts(plan.out, name):
            summary["contrasts"] = planned
    folders = {plan.out: "runs"} | ({plan.data: "data"} if plan.data else {})
    return {name: _without_paths(summary, folders) for name, summary in summaries.items()}


def _without_paths(part: Any, folders: dict[Path, str]) -> Any:
    """Returns a summary in whose commands each of these folders has a plain name, so that it can be published."""

    def plain(word: str) -> str:
        task, equals, path = word.rpartition("=")
        for folder in sorted(folders, reverse=True):  # an inner folder before the one that holds it
            if Path(path).is_relative_to(folder) and Path(path).is_absolute():
                return f"{task}{equals}{folders[folder] / Path(path).relative_to(folder)}"
        return f"{task}{equals}{Path(path).name}" if Path(path).is_absolute() else word

    if not isinstance(part, dict):
        return part
    return {
        key: list(map(plain, value)) if key == "argv" and value else _without_paths(value, folders)
        for key, value in part.items()
    }


def _files(page: Path) -> dict[str, tuple[Path, Summary]]:
    stored = ((path, read_object(path)) for path in sorted(page.with_suffix("").glob("*.json")))
    return {
        summary.get(_NAME, path.stem): (path, upgrade_summary(summary)) for path, summary in stored if summary
    }


def kept(page: Path) -> Summaries:
    """Returns the summaries behind a page's tables, by their runs' names in the plan."""
    return {name: summary for name, (_, summary) in _files(page).items()}


def _keep(new: Summaries, page: Path, out: Path) -> None:
    """Stores the summaries beside the page. Each replaces the earlier one of its name, even of another model."""
    folder, files = page.with_suffix(""), {name: path for name, (path, _) in _files(page).items()}
    for name, summary in new.items():
        path, earlier = folder / f"{file_stem(name, summary)}.json", files.pop(name, None)
        if path in files.values():  # one model has two places in the plan
            path = path.with_stem(f"{path.stem}-{name.partition('-')[0]}")
        write_atomically(path, json.dumps({_NAME: name, **summary}, indent=1) + "\n")
        if "calibration" in summary:
            fit = (out / name / summary["calibration"]["file"]).read_text(encoding="utf-8")
            write_atomically(path.with_suffix(".toml"), fit)
        if earlier and earlier != path:
            earlier.unlink()
            earlier.with_suffix(".toml").unlink(missing_ok=True)
        files[name] = path


def write_report(new: Summaries, page: Path, plan: StudyPlan) -> None:
    """Rewrites a page's tables, and keeps its text and its other runs.

    Summaries, fits and plots go in a folder with the page's name. The tables of any pages there are rewritten too.

    Args:
        new: The summaries to add, by their runs' names in the plan.
        page: The Markdown page, which is created if it is missing.
        plan: Says which runs are still to come, and where the fitted configs are.
    """
    folder = page.with_suffix("")
    folder.mkdir(parents=True, exist_ok=True)
    _keep(new, page, plan.out)
    summaries = kept(page)
    texts = {page: page.read_text(encoding="utf-8") if page.exists() else tables.blank_page(plan)}
    texts |= {further: further.read_text(encoding="utf-8") for further in folder.glob("*.md")}
    for path, text in texts.items():
        write_atomically(path, tables.fill(text, summaries, plan))
    if names := tables.unplaced("".join(texts.values()), summaries, plan):
        warnings.warn(
            f"{page} has no place for the tables {', '.join(names)}; move it away and repeat the command, "
            "or add the lines <!-- table: NAME --> and <!-- end --> for each",
            stacklevel=2,
        )
    for name, figure in plots(summaries, plan).items():
        figure.savefig(folder / f"{name}.png", dpi=100)
