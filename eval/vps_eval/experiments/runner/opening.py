"""Starts or resumes a run: its identity, its folder, and the records that it may already have.

A run's *identity* is all that its records depend on, and must match for it to resume. Its *info* describes how it was
started, such as the command line and the versions, and may differ.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

import jax

from vps_eval.arms.arm import Arm
from vps_eval.data import fingerprint
from vps_eval.experiments import hosts
from vps_eval.experiments.experiment import Experiment
from vps_eval.experiments.runner.answering import Answering
from vps_eval.experiments.runner.recheck import Recheck
from vps_eval.experiments.runner.regrading import Regrading
from vps_eval.experiments.runner.runner import Runner
from vps_eval.experiments.runner.store import RecordStore
from vps_eval.experiments.sources import as_path
from vps_eval.progress.activity import activity
from vps_eval.reporting.run_facts import idle_devices_warning
from vps_eval.runs import command_line
from vps_eval.runs.legacy.resuming import sampled_fingerprint
from vps_eval.runs.reuse import StoredRecords, find_reusable
from vps_eval.runs.run_folder import RunFolder
from vps_eval.runs.run_format import Json, has_fingerprint
from vps_eval.runs.versions import arithmetic_version, source_version
from vps_jax import VPSError
from vps_models.engine import RequestCache
from vps_models.interface import Model

_OPTIONAL_KEYS = ("shots", "think", "formulas")  # an identity that lacks one differs from one that has it
source_version()  # caches the hash of the source at import, before anyone can edit the files


@contextmanager
def open_run(
    experiment: Experiment, data_name: str, arms: Sequence[Arm], design: Json, unplanned: Sequence[Arm] = ()
) -> Iterator[Runner]:
    """Creates or resumes a run of the baseline and `arms`, and holds its folder's lock.

    Args:
        experiment: The task with its questions, the baseline, and where the run is kept.
        data_name: What a report calls the items.
        arms: The arms beside the baseline. Their requests are checked before anything is written.
        design: The experiment's own entries in the run's identity.
        unplanned: Further arms, which get no plan yet. Their requests are the baseline's, so they need no check.

    Yields:
        The runner, on every host.
    """
    models, answering, identity = _plan(experiment, arms, design, unplanned)
    info = _info(experiment, data_name, models.values())
    if len(set(hosts.gather(repr((identity, source_version()))))) > 1:
        raise VPSError(
            "the hosts were given different models, data, settings or code; start them with one command"
        )
    regrading = Regrading(experiment.task, models)
    folder = None
    resumed = StoredRecords(str(experiment.storage.folder), info, [])
    reusable: list[StoredRecords] = []
    with ExitStack() as stack:
        with hosts.failing_together():
            if hosts.leader():
                reusable = [regrading.to_reuse(run) for run in _find_reusable(experiment, identity)]
                _probe(experiment, answering, reusable)
                if path := experiment.storage.folder:
                    folder = stack.enter_context(_run_folder(experiment, path, identity, info))
                    _check_fingerprints(folder, identity)
                    resumed = regrading.to_resume(StoredRecords(str(path), folder.info, folder.records))
                _announce(experiment, info)
        # Only the first host has read the folders. The others get its records.
        from_first_host = hosts.gather([resumed, *reusable])[0]
        resumed, *reusable = (StoredRecords(*run) for run in from_first_host)
        store = RecordStore(folder, identity, info, resumed.records, resumed.info)
        # A sweep may compute its arms together under `vmap` but rechecks them singly, so the rounding may differ.
        arithmetic = None if experiment.command == "sweep" else info["arithmetic"][0]
        with activity("working"):
            yield Runner(answering, store, Recheck(answering, store, resumed, reusable, arithmetic))


def check_run(
    experiment: Experiment, data_name: str, arms: Sequence[Arm], design: Json, unplanned: Sequence[Arm] = ()
) -> None:
    """Refuses the requests, arms and folders that `open_run` would, and writes nothing."""
    models, answering, identity = _plan(experiment, arms, design, unplanned)
    info = _info(experiment, data_name, models.values())
    with hosts.failing_together():
        if hosts.leader():
            _probe(experiment, answering, _find_reusable(experiment, identity))
            if path := experiment.storage.folder:
                _run_folder(experiment, path, identity, info).check()


def _plan(
    experiment: Experiment, arms: Sequence[Arm], design: Json, unplanned: Sequence[Arm]
) -> tuple[dict[str, Model], Answering, Json]:
    """Returns each arm's model, the plans for their requests, and the run's identity."""
    task, arms = experiment.task, [experiment.baseline, *arms]
    cache = RequestCache()
    models = {arm.name: arm.model().with_cache(cache) for arm in (*arms, *unplanned)}
    plans = {arm: task.ask(models[arm.name]) for arm in arms if arm.same_as is None}
    arm_identities = {
        arm.name: arm.identity() | task.identity_for(models[arm.name]) for arm in (*arms, *unplanned)
    }
    return models, Answering(task, plans, cache), _identity(experiment, arm_identities, design)


def _identity(experiment: Experiment, arms: Json, design: Json) -> Json:
    """Returns all that the run's records depend on, as far as a hash can tell."""
    task = experiment.task
    identity = {
        "command": experiment.command,
        **task.identity(),
        "model": task.setup.model.identity(),
        "data": {"items": len(task.questions), "fingerprint": fingerprint(task.questions)},
        "arms": arms,
        **design,
    }
    if any(arm.get("stats") == "batch" for arm in arms.values()):
        # Only here do records depend on the batch size. Other runs may resume with a smaller one.
        identity["batch_size"] = task.prompting.batch_size
    return identity


def _info(experiment: Experiment, data_name: str, models: Iterable[Model]) -> Json:
    """Returns the account of how this process started the run."""
    task, mesh = experiment.task, experiment.loaded and experiment.loaded.mesh
    arithmetic = arithmetic_version(
        jax.local_devices()[0].device_kind,
        mesh and dict(mesh.shape),
        task.prompting.batch_size,
        experiment.command == "sweep",
    )
    info = {
        "argv": command_line.get(),
        "batch_size": task.prompting.batch_size,
        "versions": {name: version(name) for name in ("vps-jax", "jax", "flax")},
        "code": [source_version()],
        "arithmetic": list(dict.fromkeys(hosts.gather(arithmetic))),
        **task.setup.model.describe(),
        "data": {"name": data_name},
    }
    for facts in (model.describe() for model in models):  # a user's own model may name no device
        if "device" in facts and "device" not in info:
            info |= {"device": facts["device"], "devices": facts["devices"]}
    if task.setup.metric:
        info |= task.setup.metric.summary_entries()
    return info | ({"grader": task.grader} if task.grader else {})


def _run_folder(experiment: Experiment, path: Path, identity: Json, info: Json) -> RunFolder:
    is_resumed = bool(experiment.stored_identity)
    legacy_fingerprint = sampled_fingerprint(experiment.loaded) if is_resumed else None
    return RunFolder(path, identity, info, experiment.task.questions, legacy_fingerprint)


def _announce(experiment: Experiment, info: Json) -> None:
    """Shows how the user's data was read, and whether devices are idle. The demo has neither data nor `--mesh`."""
    if experiment.command == "demo":
        return
    print(experiment.task.preview(), file=sys.stderr)
    if idle := idle_devices_warning(info):
        print(idle, file=sys.stderr)


def _find_reusable(experiment: Experiment, identity: Json) -> list[StoredRecords]:
    task, source = experiment.task, as_path(experiment.storage.reuse)
    keys = ["model", *task.identity(), *_OPTIONAL_KEYS, *(["seed"] if task.seeded else [])]
    return find_reusable(source, identity, keys, task.questions) if source else []


def _probe(experiment: Experiment, answering: Answering, reusable: Sequence[StoredRecords]) -> None:
    """Tries each arm that has never run, so that a broken one leaves no folder behind."""
    if experiment.stored_identity:  # a resumed run has its folder already
        return
    tried = {record["arm"] for run in reusable for record in run.records}
    for arm, plan in answering.plans.items():
        if arm.name not in tried:
            plan.probe()


def _check_fingerprints(folder: RunFolder, identity: Json) -> None:
    """Refuses the records of a model that has no fingerprint, since it may have changed."""
    for arm in {record["arm"] for record in folder.records} & identity["arms"].keys():
        if not has_fingerprint(identity, arm):
            raise VPSError(
                f"{folder.path}: the model of arm {arm!r} has no fingerprint, so it may have changed since its "
                "records were computed; choose another --out, and to be able to resume, give it a fingerprint string"
            )
