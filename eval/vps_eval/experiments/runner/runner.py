"""Runs arms on items and stores each record once, so that any interrupted run can go on."""

import dataclasses
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

import jax

from vps_eval.arms.arm import Arm
from vps_eval.experiments import hosts
from vps_eval.experiments.runner.answering import Answering, Turn
from vps_eval.experiments.runner.recheck import Recheck
from vps_eval.experiments.runner.store import RecordStore
from vps_eval.progress.bar import begin_batch, progress_bar
from vps_eval.runs.run_format import Record, Run
from vps_eval.statistics import Summary
from vps_eval.statistics.summary import ArmInfo, summarize
from vps_models.engine import in_parts, shared_turns
from vps_models.interface import Chunk

_ROLES = ("baseline", "treatment", "control")  # the order in which arms give their name to a progress bar


class Runner:
    """An open run, which `open_run` makes. Items are given by their indices among the task's questions.

    Attributes:
        task: The task, which has taken its questions.
        answering: Computes records.
        store: Holds them.
    """

    def __init__(self, answering: Answering, store: RecordStore, recheck: Recheck) -> None:
        self.task, self.answering, self.store, self._recheck = answering.task, answering, store, recheck
        self._find_seen = cache(lambda hashes: frozenset(self.task.find_seen(hashes) if hashes else ()))

    def record(self, arm: str, index: int) -> Record:
        """Returns the stored record of the arm with that name on one item."""
        return self.store.records[arm, self.task.questions[index].id]

    def run(self, arms: Sequence[Arm], indices: Sequence[int]) -> None:
        """Checks the arms' stored records, and computes the missing ones. Arms share what work they can."""
        self.check(arms, indices)
        self._fill_unmapped(arms, indices)

    def check(self, arms: Sequence[Arm], indices: Sequence[int]) -> None:
        """Does only the first half of `run`: refuses stale records, and copies those that can be reused."""
        self._admit(arms, lambda some: (self._alone(arm, indices) for arm in some))

    def run_side_by_side(self, arms: Sequence[Arm], indices: Sequence[int], points: int | None) -> None:
        """Does what `run` does, with VPS under `vmap` where that is faster, and at most `points` arms at a time."""
        groups = self.answering.side_by_side_groups(arms)
        mapped = [arm for group in groups for arm in group]

        def turns(some: list[Arm]) -> Iterator[Turn]:
            for group in groups:
                for turn in self.answering.turns(group, indices, points):
                    if any(arm in some for arm in turn.arms):
                        yield turn

        unmapped = [arm for arm in arms if arm not in mapped]
        self.check(unmapped, indices)
        self._admit(mapped, turns)
        self._fill_unmapped(unmapped, indices, points)
        for group in groups:
            if self._missing(group, indices):
                for turn in self.answering.turns(group, indices, points):
                    self._fill([turn], indices)

    def describe(self, arm: Arm, indices: Sequence[int]) -> ArmInfo:
        """Returns the arm for a summary. The items that chose or fitted it are left out, unless there are no others."""
        ids = {self.task.questions[i].id for i in indices}
        seen = self._find_seen(arm.seen_hashes) & ids
        return arm.info(len(seen)) if seen == ids else dataclasses.replace(arm.info(), left_out=seen)

    def summarize(self, infos: Sequence[ArmInfo], indices: Sequence[int]) -> Summary:
        """Returns the statistics of these arms on these items, less the items that every treatment leaves out."""
        each = [info.left_out for info in infos if info.role == "treatment"]
        common = frozenset.intersection(*each) if each else frozenset()
        infos = [dataclasses.replace(info, left_out=info.left_out - common) for info in infos]
        asked = [self.task.questions[i] for i in indices]
        questions = [question for question in asked if question.id not in common]
        left_out = [question.id for question in asked if question.id in common]
        rivals = self.store.identity["command"] == "eval"
        stored = self.store.records
        answered = [(q, stored[arm.name, q.id]) for arm in infos for q in asked if (arm.name, q.id) in stored]
        metrics = self.task.metrics_for([record for _, record in answered if not record.get("error")])
        if chosen := self.task.setup.metric:
            metrics, measured = chosen.measure(metrics, answered)
            self.store.amend(measured)
            # The user's choice also comes before a calibration's `acc_fitted`.
            infos = [dataclasses.replace(info, fitted_baseline=None) for info in infos]
        summary = summarize(questions, self.store.records.values(), infos, metrics, rivals, left_out)
        return summary | (chosen.summary_entries() if chosen else {})

    def finish(self, summary: Summary, arm_order: Sequence[str]) -> Run:
        """Stores the summary, and returns the run as it would read back from its folder."""
        return self.store.finish(summary, self.task.questions, arm_order)

    def _admit(self, arms: Sequence[Arm], turns: Callable[[list[Arm]], Iterable[Turn]]) -> None:
        if (copied := self._recheck.admit(arms, turns)) and hosts.leader():
            print(f"reused {copied} records", file=sys.stderr)

    def _alone(self, arm: Arm, indices: Sequence[int]) -> Turn:
        return Turn([arm], self.answering.plan(arm).chunks(indices))

    def _missing(self, arms: Sequence[Arm], indices: Sequence[int]) -> int:
        questions, records = self.task.questions, self.store.records
        return sum((arm.name, questions[i].id) not in records for arm in arms for i in indices)

    def _fill_unmapped(self, arms: Sequence[Arm], indices: Sequence[int], most: int | None = None) -> None:
        """Computes the arms' missing records. Those that begin alike take turns, at most `most` of them."""
        arms = [arm for arm in arms if arm.same_as is None and self._missing([arm], indices)]
        plans = [self.answering.plan(arm) for arm in arms]
        for shared in shared_turns(plans, most):
            with shared.sharing() as (shared_plans, forget):
                members = zip(shared.members, shared_plans, strict=True)
                self._fill(
                    [Turn([arms[i]], plan.chunks(indices)) for i, plan in members],
                    indices,
                    shared.window,
                    forget,
                )

    def _fill(
        self,
        turns: Sequence[Turn],
        indices: Sequence[int],
        window: int = 1,
        end_window: Callable[[], None] = lambda: None,
    ) -> None:
        """Computes the chunks that lack a record. With several hosts, each takes one chunk at a time.

        Args:
            turns: They go through the same `window` chunks on each host, one after another, and then on to the next.
            indices: The items that their chunks cover.
            window: The chunks in a window, for each host.
            end_window: Is called after each window.
        """
        arms, host_count = [arm for turn in turns for arm in turn.arms], jax.process_count()
        # Chunks are planned over all the items, done or not, so a resumed run has the same batches.
        pending = [
            {n: chunk for n, chunk in enumerate(turn.chunks) if self._missing(turn.arms, chunk.indices)}
            for turn in turns
        ]
        # Each round has a chunk's number for each host.
        rounds = in_parts(sorted(set().union(*pending)), host_count)
        first = min(arms, key=lambda arm: _ROLES.index(arm.role))
        name = first.name + (f" and {len(arms) - 1} more" if len(arms) > 1 else "")
        infos, total = [[arm.info() for arm in turn.arms] for turn in turns], len(arms) * len(indices)
        done = total - self._missing(arms, indices)
        with progress_bar(name, total, done) as show:
            for start in range(0, len(rounds), window):
                for turn_infos, chunks in zip(infos, pending, strict=True):
                    for numbers in rounds[start : start + window]:
                        for records in self._compute(turn_infos, list(map(chunks.get, numbers))):
                            done += self.store.add(records)
                            show(done)
                end_window()

    def _compute(self, infos: Sequence[ArmInfo], by_host: Sequence[Chunk | None]) -> Iterable[list[Record]]:
        """Has each host compute its chunk, if it has one, and returns the records of them all."""
        chunk = dict(enumerate(by_host)).get(jax.process_index())
        batches = self.answering.records(infos, chunk, begin_batch()) if chunk else ()
        if jax.process_count() == 1:
            return batches
        return hosts.gather([record for records in batches for record in records])
