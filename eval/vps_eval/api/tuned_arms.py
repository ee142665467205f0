"""Gets the changed model back from the result of a sweep or a fit of a user's change, or from its folder."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vps_eval.api.result import Result, as_result, tuned_of
from vps_eval.api.tuned import users_change_in
from vps_eval.experiments.changes import ChangedModel, UserChange, baseline_model
from vps_eval.experiments.experiment import Experiment
from vps_eval.runs.stored_params import read_params
from vps_eval.runs.suite_folder import holds_results
from vps_jax import VPSError


@dataclasses.dataclass(frozen=True)
class TunedChange:
    """A user's change with the parameters that a run found for it.

    Attributes:
        result: That run.
        change: The function, which only a stored run needs to be given again.
    """

    result: Result
    change: UserChange | None

    @property
    def default_name(self) -> str:
        """The name of its arm, if the user gives none."""
        return "swept" if "sweep" in self.result.summary else "fitted"

    def restore(self, experiment: Experiment) -> tuple[ChangedModel, frozenset[str]]:
        """Returns the changed model, and the hashes of the items that chose or fitted it."""
        if tuned := tuned_of(self.result):
            return tuned.arm.changed_model(), tuned.arm.seen_hashes
        assert self.change is not None and self.result.path is not None
        stored = read_params(self.result.path)
        return self.change.restored(baseline_model(experiment), stored), stored.seen_hashes


def as_tuned_change(value: Any, name: str | None, change: Any) -> TunedChange | None:
    """Returns the change that a result or a run's folder holds, or None if `value` is anything else.

    Args:
        value: What the user gave as an arm or as a config.
        name: The arm's name, if it has one.
        change: The keyword `change` of `evaluate`: a function or its name, or those by the arms' names.
    """
    is_folder = isinstance(value, str | os.PathLike) and holds_results(Path(os.path.expanduser(value)))
    if not (is_folder or isinstance(value, Result)):
        return None
    result = as_result(value)
    if not (function := users_change_in(result.summary)):
        return None
    if tuned_of(result):
        return TunedChange(result, None)
    if (given := change.get(name) if isinstance(change, Mapping) else change) is None:
        raise VPSError(
            f"{result.path}: holds the numbers for the change {function!r}, and a folder never runs code; "
            "name the function again with --change FILE.py:FUNCTION, or change=FUNCTION in Python"
        )
    return TunedChange(result, UserChange.of(given))
