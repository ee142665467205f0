"""Turns configs/study/plan.toml into commands."""

import re
import tomllib
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from study import suite
from study.findings import Summaries, short_name
from vps_eval.runs.run_format import SUMMARY, read_object
from vps_eval.statistics import Summary
from vps_jax.errors import VPSError, suggestion

FILE = Path(__file__).parent.parent / "configs" / "study" / "plan.toml"
_BLANK = re.compile(r"\{([\w-]+)\}")


@dataclass(frozen=True)
class StudyPlan:
    """The study's runs at one scale, or on one model.

    Attributes:
        runs: Each run's arguments by its name, with blanks in braces.
        words: What fills each blank that does not name a run.
        out: The folder that holds the runs.
        data: The folder of data files, if one was given.
        asked: For each model, by its word in the plan, its runs of the three questions.
        reuses: For a run that shares records with a suite, that suite's run.
        kept: The summaries behind the page. A suite's says which controls are due, even if its folder is gone.
    """

    runs: dict[str, str]
    words: dict[str, list[str]]
    out: Path
    data: Path | None
    asked: dict[str, list[str]]
    reuses: dict[str, str]
    kept: Summaries = field(default_factory=dict)

    @property
    def is_of_one_model(self) -> bool:
        """Whether the plan only asks the three questions of a model that the user has named."""
        return "model" in self.asked

    def model_name(self, model: str) -> str:
        """Returns the short name of the model that a word of the plan, such as `small`, stands for."""
        return short_name(self.words[model][0])

    def is_skipped(self, name: str) -> bool:
        """Returns whether this is a run of controls for which its finished suite gives no reason."""
        blanks = (blank for blank in _BLANK.findall(self.runs.get(name, "")) if blank.endswith("-suite"))
        return any((found := self._suite(blank)) and not suite.tasks_to_control(found) for blank in blanks)

    def arguments(self, name: str) -> list[str]:
        """Returns what follows `vps`, or a module and its arguments. The runs that it builds on must have finished."""
        if name not in self.runs:
            raise VPSError(f"--only {name}: no such run; {suggestion(name, self.runs)}")
        arguments = []
        for word in self.runs[name].split():
            if blank := _BLANK.fullmatch(word):
                arguments += self._result(blank[1]) if blank[1] in self.runs else self.words[blank[1]]
            else:
                arguments.append(_BLANK.sub(lambda blank: self.words[blank[1]][0], word))
        is_evaluation = arguments[0] == suite.__name__ or not _is_module(arguments[0])
        source = self.out / self.reuses.get(name, "")
        reuse = ["--reuse", str(source if source.is_dir() else self.out)] if is_evaluation else []
        return [*arguments, "--out", str(self.out / name), *reuse]

    def command(self, name: str) -> list[str]:
        """Returns what follows `python -m` to do the named run."""
        arguments = self.arguments(name)
        return arguments if _is_module(arguments[0]) else ["vps_eval.cli", *arguments]

    def _suite(self, name: str) -> Summary | None:
        return read_object(self.out / name / SUMMARY) or self.kept.get(name)

    def _result(self, name: str) -> list[str]:
        """Returns the flags that select a suite's tasks to control, a calibration's gains or a penalty's text."""
        summary = self._suite(name) if name.endswith("-suite") else read_object(self.out / name / SUMMARY)
        if summary is None:
            raise VPSError(f"{self.out / name}: this run has not finished; run it first, or leave out --only")
        if "tasks" in summary:
            return [word for task in suite.tasks_to_control(summary) for word in ("--task", task)]
        if "calibration" in summary:
            return ["--config", str(self.out / name / summary["calibration"]["file"])]
        return ["--kl-data", str(self.out / name / summary["text"])]


def _is_module(word: str) -> bool:
    return "." in word


def load_plan(
    scale: str, out: Path, data: Path | None, large: str | None, small: str | None, model: str | None = None
) -> StudyPlan:
    """Reads the plan. Models and data files that are not given come from the hub.

    Args:
        scale: `cpu` or `paper`.
        out: The folder for the runs.
        data: A folder with the plan's data files.
        large: Another model for the runs named large-*.
        small: Another model for the runs named small-*.
        model: A model to ask the three questions of, in place of all the other runs.

    Returns:
        The plan, with its blanks' words filled in.
    """
    plan = tomllib.loads(FILE.read_text(encoding="utf-8"))
    words = {key: text.split() for key, text in (plan["words"] | plan["scale"][scale]).items()}
    words |= {key: [name] for key, name in {"large": large, "small": small, "model": model}.items() if name}
    files = [file for file, _ in plan["data"].values()]
    missing = [file for file in files if not (data and (data / file).is_file())]
    if data and missing == files:
        raise VPSError(f"{data} has none of {', '.join(files)}; add them, or leave out --data to use the hub")
    if data and missing:
        warnings.warn(f"{data} lacks {', '.join(missing)}, so the hub's copy is used", stacklevel=2)
    for key, (file, flags) in plan["data"].items():
        words[key] = ["--data", str(data / file)] if data and file not in missing else flags.split()
    local = {task: words[key][1] for task, key in plan["suite_data"].items() if words[key][:1] == ["--data"]}
    words["suite_data"] = [word for task, file in local.items() for word in ("--data", f"{task}={file}")]
    asked = {"model": list(plan["questions"])} if model else plan["asked"]
    runs = {} if model else dict(plan["runs"])
    reuses: dict[str, str] = {}
    for word, its_runs in asked.items():
        runs |= {f"{word}-{run}": _for_model(plan["questions"], run, word) for run in its_runs}
        reuses |= {f"{word}-{run}": f"{word}-{source}" for run, source in plan["reuses"].items()}
    return StudyPlan(runs, words, out, data, asked, reuses)


def _for_model(questions: dict[str, str], run: str, model: str) -> str:
    """Returns a run of `questions` with the blanks of one model and of its other runs."""
    names = {"model": model} | {other: f"{model}-{other}" for other in questions}
    return _BLANK.sub(lambda blank: f"{{{names.get(blank[1], blank[1])}}}", questions[run])
