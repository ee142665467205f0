"""Runs arms on items and stores each record once, so that any interrupted run can go on."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence

import jax

from vps_eval.experiments import hosts
from vps_eval.experiments.arms import Arm, applied, fitted_on
from vps_eval.experiments.chunks import Chunk
from vps_eval.experiments.generated import AnswerWork
from vps_eval.experiments.passages import PassageWork
from vps_eval.experiments.scored import ChoiceWork
from vps_eval.progress.bar import progress_bar
from vps_eval.settings.method_digest import method_digest
from vps_eval.statistics.metrics import ACC, ACC_NORM, LOSS, RAW_ACC
from vps_eval.statistics.summary import ArmInfo, summarize
from vps_eval.statistics.verdict import Summary
from vps_eval.storage.run_folder import RunFolder
from vps_eval.storage.run_format import Json, Record, Run, in_order
from vps_jax.integration import ready_for_sc
from vps_models.integration import assemble, make_room_to_compile, stacked_networks

Work = ChoiceWork | AnswerWork | PassageWork
CODE = method_digest()  # now, while the files are those that were imported
_MIXED = "every arm: the code of vps_jax changed while this run was unfinished, so its records mix versions"


class Runner:
    """An open run. Every host knows all the records; only the leader has the folder, if there is one."""

    def __init__(
        self, work: Work, folder: RunFolder | None, identity: Json, info: Json, earlier: list[Record]
    ) -> None:
        self.work, self.folder, self._identity, self._info = work, folder, identity, info
        stored = hosts.gather(folder.records if folder else earlier)[0]
        self.records: dict[tuple[str, str], Record] = {(r["arm"], r["id"]): r for r in stored}

    def run(self, arms: Sequence[Arm], indices: Sequence[int]) -> None:
        """One arm after another."""
        for arm in arms:
            if arm.same_as is None and self._missing([arm], indices):
                make_room_to_compile()
                model, vps = applied(self.work.model, arm.settings)
                if arm.settings and arm.refine:
                    assert not isinstance(self.work, PassageWork)
                    vps = vps or model.patch(arm.settings.vps)
                    # Made ready once for the arm, and not by the loop for every batch.
                    vps = ready_for_sc(vps) if vps.config.builder == "hybrid" else vps
                    chunks = self.work.refined_chunks(arm, vps, indices)
                else:
                    chunks = self.work.chunks(assemble(model, vps), indices)
                self._fill([arm], indices, chunks)

    def run_together(self, arms: Sequence[Arm], indices: Sequence[int], points: int | None) -> None:
        """The arms side by side under `vmap`, `points` at a time."""
        by_scales: dict[str, list[Arm]] = {}
        for arm in arms:
            if arm.settings and arm.same_as is None:
                by_scales.setdefault(repr(arm.settings.scales), []).append(arm)
        for alike in by_scales.values():
            if self._missing(alike, indices):
                settings = [arm.settings for arm in alike if arm.settings]
                model, configs = self.work.model.scaled(settings[0].scales), [own.vps for own in settings]
                for some, network in stacked_networks(model, configs, points or self.work.points()):
                    self._fill([alike[i] for i in some], indices, self.work.chunks(network, indices))

    def store(self, records: Iterable[Record]) -> None:
        new = [record for record in records if (record["arm"], record["id"]) not in self.records]
        if self.folder:
            if new:
                note_code(self.folder, self._info["code"])
            self.folder.append(new)
        self.records |= {(record["arm"], record["id"]): record for record in new}

    def amend(self, records: Iterable[Record]) -> None:
        """Stores new versions of records."""
        amended = self.records | {(record["arm"], record["id"]): record for record in records}
        if self.folder and amended != self.records:
            self.folder.replace(amended.values())
        self.records = amended

    def summarize(self, arms: Sequence[Arm], indices: Sequence[int], more: Sequence[ArmInfo] = ()) -> Summary:
        """Items that a calibration was fitted on are left out, for every arm, unless there are no others."""
        questions = [self.work.questions[i] for i in indices]
        left_out = fitted_on(arms, questions)
        if len(left_out) == len(questions):
            left_out = []
        seen = set(left_out)
        questions = [question for question in questions if question.id not in seen]
        infos = [*(arm.info(questions) for arm in arms), *more]
        rivals = self._identity["command"] == "eval"
        cloze = isinstance(self.work, ChoiceWork) and self.work.task.style == "cloze"
        metrics = [LOSS] if isinstance(self.work, PassageWork) else [ACC_NORM, RAW_ACC] if cloze else [ACC]
        rescored = bool(more) and any("correct_fitted" in record for record in self.records.values())
        for i, arm in enumerate(arms):
            owner = arm.control_of or arm.name
            control = next((c.name for c in more if c.control_of in (None, owner)), None)
            infos[i] = dataclasses.replace(
                infos[i],
                uses_vps=bool(arm.settings and arm.settings.uses_vps),
                seen=bool(fitted_on([arm], questions)),
                fitted_baseline=control if rescored and arm.calibration else None,
            )
        return summarize(questions, self.records.values(), infos, metrics, rivals, left_out)

    def finish(self, summary: Summary, order: Sequence[str]) -> Run:
        """The run as it would read back from its folder."""
        both = {key: self._info[key] | self._identity[key] for key in ("model", "data")}
        summary = summary | {"run": self._identity | self._info | both}
        if len(self._info["code"]) > 1:
            summary["warnings"] = [*summary["warnings"], _MIXED]
        if self.folder:
            self.folder.finish(summary, order)
        records = in_order(self.records.values(), self.work.questions, order)
        identity, records, summary = json.loads(json.dumps([self._identity, records, summary]))
        return Run(identity, self._info, list(self.work.questions), records, summary)

    def _missing(self, arms: Sequence[Arm], indices: Sequence[int]) -> int:
        return sum((arm.name, self.work.questions[i].id) not in self.records for arm in arms for i in indices)

    def _label(self, arm: Arm, index: int, fields: Record) -> Record:
        oracle = {"oracle": True} if arm.refine == "gold" else {}
        return {"id": self.work.questions[index].id, "arm": arm.name, **oracle, **fields}

    def _records(self, arms: list[Arm], chunk: Chunk) -> Iterator[list[Record]]:
        for found in chunk.compute():
            yield [self._label(arms[point], i, fields) for i, point, fields in found if point < len(arms)]

    def _fill(self, arms: list[Arm], indices: Sequence[int], planned: list[Chunk]) -> None:
        # Chunks are planned over all the items, done or not, so a resumed run has the same batches.
        chunks = [chunk for chunk in planned if self._missing(arms, chunk.indices)]
        name = arms[0].name + (f" and {len(arms) - 1} more" if len(arms) > 1 else "")
        total, count = len(arms) * len(indices), jax.process_count()
        others = len(self.records) - (total - self._missing(arms, indices))
        with progress_bar(name, total, len(self.records) - others) as show:
            for start in range(0, len(chunks), count):
                mine = chunks[start : start + count][jax.process_index() :][:1]
                found: Iterable[list[Record]] = self._records(arms, mine[0]) if mine else []
                if count > 1:
                    found = hosts.gather([record for records in found for record in records])
                for records in found:
                    self.store(records)
                    show(len(self.records) - others)


def note_code(folder: RunFolder, digests: list[str]) -> None:
    """Before records are added. A run that began without a digest stays without one."""
    if digests and CODE not in digests:
        digests.append(CODE)
        folder.note(code=digests)
