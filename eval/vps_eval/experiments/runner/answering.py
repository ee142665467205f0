"""Asks arms a task's questions, in chunks, and grades their answers into records."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, cast

from vps_eval.arms.arm import Arm
from vps_eval.arms.loaded import VPSArm, weights_key
from vps_eval.runs.run_format import Record
from vps_eval.statistics.summary import ArmInfo
from vps_eval.tasks import Task
from vps_models.engine import RequestCache, ScoringPlan, SweepablePlan
from vps_models.interface import Advance, Answer, Chunk, Plan


class Turn(NamedTuple):
    """Arms that are computed in the same calls.

    Attributes:
        arms: One arm, or several that run side by side under `vmap`.
        chunks: The calls, which together cover the items.
    """

    arms: Sequence[Arm]
    chunks: list[Chunk]


@dataclasses.dataclass(frozen=True)
class Answering:
    """Turns arms and items into records. It stores nothing.

    Attributes:
        task: The task, which has taken its questions.
        plans: The plans that were made when the run was opened. Other arms get theirs when they are first asked.
        cache: The tokens and batches that the arms have in common.
    """

    task: Task
    plans: Mapping[Arm, Plan]
    cache: RequestCache

    def plan(self, arm: Arm) -> Plan:
        """Returns the arm's checked requests, one for each of the task's questions."""
        return self.plans.get(arm) or self.task.ask(arm.model().with_cache(self.cache))

    def side_by_side_groups(self, arms: Sequence[Arm]) -> list[list[VPSArm]]:
        """Returns the arms with VPS that are best run under `vmap`, in groups that share their weights."""
        by_weights: dict[object, list[VPSArm]] = {}
        for arm in arms:
            if isinstance(arm, VPSArm) and arm.same_as is None and arm.runs_vps:
                by_weights.setdefault((weights_key(arm), repr(arm.scales)), []).append(arm)
        return [mapped for group in by_weights.values() if (mapped := self._worth_mapping(group))]

    def _worth_mapping(self, group: list[VPSArm]) -> list[VPSArm]:
        scoring = cast(ScoringPlan | None, self.plan(group[0]).scoring_plan)
        if scoring is None:
            return group
        return [group[i] for i in scoring.worth_mapping([arm.settings.vps for arm in group])]

    def turns(self, arms: Sequence[Arm], indices: Sequence[int], points: int | None) -> Iterator[Turn]:
        """Yields the turns of one of `side_by_side_groups`, with at most `points` arms in each."""
        configs = [cast(VPSArm, arm).settings.vps for arm in arms]
        for positions, chunks in cast(SweepablePlan, self.plan(arms[0])).side_by_side(
            configs, points, indices
        ):
            yield Turn([arms[i] for i in positions], chunks)

    def records(
        self, arms: Sequence[ArmInfo], chunk: Chunk, advance: Advance = lambda share: None
    ) -> Iterator[list[Record]]:
        """Computes a chunk of a turn of these arms, and yields its records as they become ready."""
        for answers in chunk.compute(advance):
            yield [self._graded(arms[answer.point], answer) for answer in answers if answer.point < len(arms)]

    def _graded(self, arm: ArmInfo, answer: Answer) -> Record:
        question, grade = self.task.questions[answer.item], self.task.record
        record: Record = {"id": question.id, "arm": arm.name} | ({"oracle": True} if arm.oracle else {})
        record |= grade(question, answer.value)
        if answer.iterations:
            record["iterations"] = [
                {**grade(question, value), **account} for value, account in answer.iterations
            ]
        return {**record, **answer.measures}
