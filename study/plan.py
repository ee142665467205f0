"""Turns configs/study/plan.toml into `vps` commands."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

from vps_eval.settings.files import format_value, refuse_import
from vps_eval.storage.run_format import SUMMARY, read_object
from vps_jax.errors import VPSError, suggestion

FILE = Path(__file__).parent.parent / "configs" / "study" / "plan.toml"
_BLANK = re.compile(r"\{([\w-]+)\}")


@dataclass(frozen=True)
class Plan:
    """`runs` has each run's arguments with blanks in braces, and `words` what fills those that name no run."""

    runs: dict[str, str]
    words: dict[str, list[str]]
    out: Path

    def arguments(self, name: str) -> list[str]:
        """What follows `vps`. The runs that it builds on must have finished."""
        if name not in self.runs:
            raise VPSError(f"--only {name}: no such run; {suggestion(name, self.runs)}")
        arguments = []
        for word in self.runs[name].split():
            if blank := _BLANK.fullmatch(word):
                arguments += self._result(blank[1]) if blank[1] in self.runs else self.words[blank[1]]
            else:
                arguments.append(_BLANK.sub(lambda blank: self.words[blank[1]][0], word))
        fresh = name.endswith("-repacked") or arguments[0] == "ties"  # computing it again is the point
        return [*arguments, "--out", str(self.out / name), *([] if fresh else ["--reuse", str(self.out)])]

    def _result(self, name: str) -> list[str]:
        """The flags that select a calibration's gains or a sweep's winner."""
        summary = read_object(self.out / name / SUMMARY)
        if summary is None:
            raise VPSError(f"{self.out / name}: this run has not finished; run it first, or leave out --only")
        if "calibration" in summary:
            return ["--config", str(self.out / name / summary["calibration"]["file"])]
        point = summary["sweep"]["points"][summary["sweep"]["best"]]
        for key, value in point.items():
            refuse_import(key, value, str(self.out / name))
        return [word for key, value in point.items() for word in ("--set", f"{key}={format_value(value)}")]


def load_plan(scale: str, out: Path, data: Path | None, large: str | None, small: str | None) -> Plan:
    """Without `data`, and without models, they come from the hub."""
    plan = tomllib.loads(FILE.read_text(encoding="utf-8"))
    words = {key: text.split() for key, text in plan["scale"][scale].items()}
    words |= {key: [model] for key, model in (("large", large), ("small", small)) if model}
    for key, (file, flags) in plan["data"].items():
        if data and not (data / file).is_file():
            raise VPSError(f"{data / file}: no such file; add it, or leave out --data to use the hub")
        words[key] = ["--data", str(data / file)] if data else flags.split()
    return Plan(plan["runs"], words, out)
