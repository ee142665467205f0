"""Starts or resumes a run: its checks, its identity, and the records that it already has."""

import dataclasses
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from vps_eval.data import fingerprint
from vps_eval.experiments import hosts
from vps_eval.experiments.arms import Arm, check_settings
from vps_eval.experiments.generated import AnswerWork
from vps_eval.experiments.passages import PassageWork
from vps_eval.experiments.regrading import regrade_copies, regrade_folder
from vps_eval.experiments.runner import CODE, Runner, Work, note_code
from vps_eval.experiments.sources import as_path
from vps_eval.progress.activity import activity
from vps_eval.settings.method_digest import method_digest
from vps_eval.storage import command_line
from vps_eval.storage.reuse import reusable
from vps_eval.storage.run_folder import RunFolder
from vps_eval.storage.run_format import Json, code_digests, read_header
from vps_jax import VPSError
from vps_jax.verify import GRADER_VERSION
from vps_models.integration import check_weights_fit

_WHERE_USED = ("shots", "think", "formulas")  # an identity that lacks one differs from one that has it


@dataclasses.dataclass(frozen=True)
class Storage:
    """The public keywords that say where a run is kept, and which runs it may copy from."""

    out: str | Path | None = None
    reuse: str | Path | None = None

    @property
    def folder(self) -> Path | None:
        return as_path(self.out)

    def begun(self) -> Json:
        """The identity of the run that is in the folder already, or nothing."""
        header = read_header(self.folder) if self.folder and hosts.leader() else None
        return dict(hosts.gather(header["identity"] if header else {})[0])


@contextmanager
def open_run(
    work: Work,
    storage: Storage,
    command: str,
    data_name: str,
    arms: Sequence[Arm],
    plan: dict[str, Any],
) -> Iterator[Runner]:
    """Creates or resumes a run, with the records that it can reuse. `plan` holds what else they depend on."""
    model, checkpoint = work.model, work.model.checkpoint
    if model.scales:
        raise VPSError(
            "the model is scaled, so it is no baseline; give the plain one, and set={'scales': ...}"
        )
    for arm in arms:
        if arm.settings:
            check_settings(model, arm.settings, arm.refine == "self" and isinstance(work, AnswerWork))
    check_weights_fit(model)
    for arm in arms:
        if arm.refine:
            assert not isinstance(work, PassageWork)
            work.refined_groups(arm)
    identity = {
        "command": command,
        **work.describe(),
        "model": {"fingerprint": checkpoint.fingerprint, "dtype": model.dtype},
        "data": {"items": len(work.questions), "fingerprint": fingerprint(work.questions)},
        "arms": {arm.name: arm.describe() for arm in arms},
        **plan,
    }
    if any(arm.settings and arm.settings.vps.stats == "batch" for arm in arms):
        identity["batch_size"] = work.batch_size  # otherwise it may be lowered after running out of memory
    if len(set(hosts.gather(repr((identity, CODE))))) > 1:
        raise VPSError(
            "the hosts were given different models, data, settings or code; start them with one command"
        )
    if method_digest() != CODE:
        warnings.warn("the code of vps_jax has changed since it was imported; restart Python", stacklevel=2)
    info = {
        "argv": command_line.get(),
        "batch_size": work.batch_size,
        "device": jax.local_devices()[0].device_kind,
        "versions": {name: version(name) for name in ("vps-jax", "jax", "flax")},
        "code": [CODE],
        "model": {"name": checkpoint.name, "revision": checkpoint.revision},
        "data": {"name": data_name},
    }
    regrade = None
    if isinstance(work, AnswerWork):
        info["grader"], regrade = GRADER_VERSION, partial(regrade_copies, work)
    if not hosts.leader():
        yield Runner(work, None, identity, info, [])
        return
    keys = ["model", *work.describe(), *_WHERE_USED, *(["seed"] if isinstance(work, AnswerWork) else [])]
    reuse, out = as_path(storage.reuse), storage.folder
    earlier = reusable(reuse, identity, keys, work.questions, CODE, regrade) if reuse else []
    with RunFolder(out, identity, info, work.questions) if out else nullcontext() as folder:
        if command != "demo":  # it shows how a user's data was read
            print(work.introduction(), file=sys.stderr)
        if folder:
            info["code"] = _code_so_far(folder)
            if isinstance(work, AnswerWork):
                regrade_folder(work, folder)
        if earlier:
            new = {(r["arm"], r["id"]) for r in earlier if not (folder and folder.has(r["arm"], r["id"]))}
            if folder and new:
                note_code(folder, info["code"])
                folder.append(earlier)
            print(f"reused {len(new)} records", file=sys.stderr)
        with activity("working"):
            yield Runner(work, folder, identity, info, earlier)


def _code_so_far(folder: RunFolder) -> list[str]:
    """The digests of the method that a run's records come from. Warns of any but the present one."""
    if not folder.records and code_digests(folder.info()) != [CODE]:
        folder.note(code=[CODE])
    digests = code_digests(folder.info())
    if set(digests) - {CODE}:
        warnings.warn(
            f"{folder.path}: the code of vps_jax differs from the code that computed its records, which are "
            "kept; to compute them again, choose another --out",
            stacklevel=2,
        )
    return digests
