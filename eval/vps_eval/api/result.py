"""Defines the `Result` of an experiment, opens a stored one, and writes its report. Reading a result needs no JAX."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

from vps_eval.api.tuned import Tuned, stored_params, users_change_in
from vps_eval.runs.durable import write_atomically, writing
from vps_eval.runs.run_format import CALIBRATION, Run, read_run
from vps_eval.runs.suite_folder import read_suite
from vps_eval.statistics import Summary
from vps_jax import VPSError

if TYPE_CHECKING:
    import pyarrow
    from matplotlib.figure import Figure

    from vps_eval.settings.values import Changes, Settings
    from vps_jax import Patched, VPSConfig
    from vps_models import LanguageModel

# What the argument `config` takes. A `Result` stands for the config that its sweep or calibration ended with.
Config = Union["VPSConfig", "Result", str, Path, None]


class Result:
    """A run's statistics and records. It shows its verdict and main table when printed, and in a notebook.

    The experiments return one, and so do `load_run` and `compare`.

    Attributes:
        path: The run's folder, or None if nothing was kept.

    Examples:
        >>> import vps_eval
        >>> result = vps_eval.evaluate("arc", "openai-community/gpt2", arms={}, data="demo")
        >>> result.table()["arm"].to_pylist()
        ['baseline']
    """

    def __init__(self, run: Run, path: Path | None = None, tuned: Tuned | None = None) -> None:
        self._run, self.path, self._tuned = run, path, tuned

    @property
    def summary(self) -> Summary:
        """All the statistics, as `summary.json` holds them and `--json` prints them."""
        if self._run.summary is None:
            raise VPSError(f"{self.path}: the run is unfinished; repeat its command to finish it")
        return self._run.summary

    @property
    def verdict(self) -> str:
        """A few sentences that say whether any arm helped."""
        return str(self.summary["verdict"])

    @property
    def params(self) -> Any:
        """The best point of a sweep, or what a calibration fitted: your pytree, or else `gains` and `scales`."""
        return self._tuned.params if self._tuned else stored_params(self.path, self.summary)

    @property
    def model(self) -> "LanguageModel | Patched":
        """The model at `params`: a `Patched` if it has VPS. As an arm, it leaves out the items that chose it.

        A result that was opened from a folder has none.
        """
        if self._tuned is None:
            raise VPSError(
                "only what sweep or calibrate has just returned holds a model, since a folder runs no code; "
                "make it from the result's params, or repeat that call with the same out"
            )
        return self._tuned.model()

    @property
    def config(self) -> "VPSConfig":
        """The best point of a sweep, or the fitted config of a calibration, without its `scales`.

        As an arm, or in a patch, it leaves out the items that chose it. A copy, such as `replace` makes, does not.
        """
        return settings_of(self, None).config()

    @property
    def scales(self) -> dict[str, float]:
        """A calibration's plain scales, for `model.scaled`. It is empty if only gains were fitted."""
        return dict(settings_of(self, None).scales)

    def table(self) -> "pyarrow.Table":
        """Returns a row for each arm: its accuracy or perplexity, and its paired difference from the baseline.

        The columns are named after the keys of the summary. `accuracy` is the metric that decides the verdict, and
        `difference` is its change from the arm named in `versus`. Their 95% intervals are in columns that end in
        `_low` and `_high`. A sweep's table describes the items that chose the winner, which `best` marks, and the
        columns that begin with `held_out_` give the winner's test on other items.
        """
        from vps_eval.reporting.frames import arm_table

        return arm_table(self.summary)

    def items(self) -> "pyarrow.Table":
        """Returns a row for each item and arm: its record, with the `question` and the `gold` answer."""
        from vps_eval.reporting.frames import item_table

        return item_table(self._run)

    def flips(self) -> "pyarrow.Table":
        """Returns a row for each item on which an arm's answer differs from the baseline's, with both answers.

        The column `flip` is `up`, `down`, or null if both answers are wrong.
        """
        from vps_eval.reporting.frames import flip_table

        return flip_table(run_of(self))

    def plot(self) -> "Figure":
        """Returns a Matplotlib figure of the differences with their intervals, or of a sweep's points."""
        from vps_eval.reporting.page import main_figure

        return main_figure(self.summary)

    def __repr__(self) -> str:
        from vps_eval.reporting.terminal import summary_text

        if self._run.summary is None:
            return f"{self.path}: an unfinished run, with {len(self._run.records)} records so far"
        return summary_text(self.summary)

    def _repr_html_(self) -> str | None:
        from vps_eval.reporting.page import notebook_html

        return None if self._run.summary is None else notebook_html(self.summary)


class SuiteResult(Result):
    """The result of several tasks. Each of its tables begins with the column `task`.

    Attributes:
        runs: Each task's run, by the task's name.
    """

    def __init__(
        self,
        runs: Mapping[str, Run],
        summary: Summary | None,
        path: Path | None = None,
        tuned: Tuned | None = None,
    ) -> None:
        records = [record for run in runs.values() for record in run.records]
        super().__init__(Run({}, {}, [], records, summary), path, tuned)
        self.runs = runs

    def table(self) -> "pyarrow.Table":
        """Returns a row for each task and arm, and for each arm's mean over the tasks.

        The members of a harness group decide nothing, and have its name under `group`.
        """
        from vps_eval.reporting.frames import suite_arm_table

        return suite_arm_table(self.summary)

    def items(self) -> "pyarrow.Table":
        """Returns a row for each task, item and arm.

        A column whose type differs between tasks is given as JSON text.
        """
        from vps_eval.reporting.frames import item_table, joined_by_task

        return joined_by_task({name: item_table(run) for name, run in self.runs.items()})

    def flips(self) -> "pyarrow.Table":
        """Returns a row for each item on which an arm's answer changed, in all the tasks that have answers."""
        from vps_eval.reporting.frames import suite_flip_table

        return suite_flip_table(runs_of(self))


def load_run(folder: str | Path) -> Result:
    """Opens the folder of a run or a suite, and changes nothing in it.

    Args:
        folder: The `out` of an experiment, from this release or an earlier one.

    Returns:
        The run's result. That of an unfinished run has only its `items()`.

    Examples:
        >>> import vps_eval
        >>> result = vps_eval.evaluate("arc", "openai-community/gpt2", arms={}, data="demo", out="runs/plain")
        >>> vps_eval.load_run("runs/plain").verdict == result.verdict
        True
    """
    path = Path(os.path.expanduser(folder))
    if suite := read_suite(path):
        return SuiteResult(*suite, path)
    return Result(read_run(path), path)


def report(run: Result | str | Path, out: str | Path | None = None) -> Path:
    """Writes a result as one self-contained HTML page, or as a table for a paper or a spreadsheet.

    A page has the whole report with its plots, among them a heat map for a sweep of two settings. LaTeX has the
    main table and a sweep's points, with the verdict and warnings as comments. Markdown has the verdict, those
    tables, the legend and the warnings. CSV has `table()`, in UTF-8, with every digit.

    In LaTeX, Greek letters and signs such as ≤ are written as math. Any other character outside the Latin alphabet
    needs XeLaTeX or LuaLaTeX, and a few Latin ones (ą, þ, «) need the T1 font encoding.

    Names of arms and tasks are escaped in each. In CSV, a name that begins with `=`, `+`, `-` or `@` gets an
    apostrophe before it, so that no spreadsheet takes it for a formula.

    Args:
        run: The result of a finished run, suite or comparison, or the folder of a run or suite.
        out: The file, whose ending chooses the format: `.html`, `.tex` (for booktabs), `.md` or `.csv`. The default
            is `report.html` in the run's folder.

    Returns:
        The file's path.

    Examples:
        >>> import vps_eval
        >>> result = vps_eval.evaluate("arc", "openai-community/gpt2", arms={}, data="demo")
        >>> vps_eval.report(result, "table.md").name
        'table.md'
    """
    from vps_eval.reporting import exports
    from vps_eval.reporting.page import page_html

    result = as_result(run)
    if out is None and result.path is None:
        raise VPSError("this result has no folder; give out, the report's file")
    folder = result.path or Path()
    path, summary = Path(os.path.expanduser(out or folder / "report.html")), result.summary
    try:
        match path.suffix.lower():
            case ".html" | ".htm":
                text = page_html(summary, runs_of(result))
            case ".tex":
                text = exports.as_latex(summary)
            case ".md":
                text = exports.as_markdown(summary)
            case ".csv":
                text = exports.as_csv(result.table())
            case _:  # which also keeps a slip of the hand from overwriting the run's own records
                raise VPSError(f"{path}: give a file name that ends in .html, .tex, .md or .csv")
    except KeyError as error:
        raise VPSError(
            f"{folder / 'summary.json'}: {error} is missing; repeat the run's command to write it again"
        ) from error
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text)
    return path


def as_result(run: Result | str | Path) -> Result:
    """Returns a result as it is, and opens a folder."""
    return run if isinstance(run, Result) else load_run(run)


def run_of(result: Result) -> Run:
    """Returns the run that a result holds, and refuses an unfinished one."""
    return dataclasses.replace(result._run, summary=result.summary)


def runs_of(result: Result) -> Mapping[str, Run]:
    """Returns a finished suite's runs by task, or a single run under the empty name."""
    run = run_of(result)  # refuses an unfinished suite too
    return result.runs if isinstance(result, SuiteResult) else {"": run}


def tuned_of(result: Result) -> Tuned | None:
    """Returns what a sweep or a calibration in this process ended with, or None for any other result."""
    return result._tuned


def settings_of(config: Config, overrides: "Changes") -> "Settings":
    """Returns a config's settings with `overrides` applied. The config may be a sweep's or a calibration's result."""
    from vps_eval.settings.values import load_settings

    if not isinstance(config, Result):
        return load_settings(config, overrides)
    if config._tuned and config._tuned.settings:
        return load_settings(config._tuned.settings, overrides)
    if change := users_change_in(config.summary):
        raise VPSError(
            f"this result is of the change {change!r}, and holds no config; use its params or model"
        )
    if config.path and "calibration" in config.summary:
        return load_settings(config.path / CALIBRATION, overrides)
    if "sweep" in config.summary:
        raise VPSError(
            f"{config.path}: a stored sweep holds no config; set {config.summary['sweep']['best']}"
        )
    raise VPSError("only the result of sweep or calibrate holds a config; give a VPSConfig")
