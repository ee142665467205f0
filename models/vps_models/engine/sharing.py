"""Decides which plans share the work of their first blocks.

Plans whose models begin alike form a *turn*. Its members take a *window* of a few batches one after another, each
from the last stage that it has in common with an earlier one. So what is held at once is one member's merged weights,
one member's keys and values of a prefix, and a few hidden states for each batch of the window, however many plans
there are.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import cast

import jax.numpy as jnp

from vps_models.changes.variant import Variant
from vps_models.engine.plans import ScoringPlan, in_parts
from vps_models.interface import Chunk, Plan
from vps_models.runtime.memory import free_bytes, pass_bytes, tokens_that_fit, weight_bytes
from vps_models.runtime.network import Network
from vps_models.runtime.shapes import logit_rows
from vps_models.scoring.scorer import shared_prefix
from vps_models.scoring.shared_passes import SharedPasses, SharingScorer
from vps_models.scoring.stage_tree import StagePath, StageTree, depth_first

_MOST_MEMBERS = 32  # all their programs must stay compiled at once
_FIRST_BLOCK = 1  # its place in a path, after the embeddings
# Each window merges its members' adapters and runs their prefixes again. So it holds this many batches or prefixes.
_BATCHES_PER_MERGE, _PREFIXES_PER_WINDOW = 8, 16


@dataclasses.dataclass(frozen=True)
class SharedTurn:
    """Plans that run together, or one that runs alone.

    Attributes:
        members: their indices among all the plans, in the order in which they should take each window.
        plans: the plans, in that order.
        paths: their paths in one `StageTree`. A plan that runs alone has none.
        window: how many chunks each should compute before the next has its turn.
        room: the most bytes of states to keep.
    """

    members: Sequence[int]
    plans: Sequence[Plan]
    paths: Sequence[StagePath] = ()
    window: int = 1
    room: int = 0

    @contextmanager
    def sharing(self) -> Iterator[tuple[Sequence[Plan], Callable[[], None]]]:
        """Yields the plans in a form that shares their work, and a function to call after each window."""
        if not self.paths:
            yield self.plans, lambda: None
            return
        passes = SharedPasses([_network_maker(_scoring(plan)) for plan in self.plans], self.paths, self.room)
        plans = [
            plan.with_scoring_plan(_MemberPlan(_scoring(plan), passes, member))
            for member, plan in enumerate(self.plans)
        ]
        try:
            yield plans, passes.forget
        finally:
            passes.forget()


@dataclasses.dataclass
class _MemberPlan(Plan):
    """Gives the chunks and the answers of a `plain` plan, as one `member` of some `passes`."""

    plain: ScoringPlan
    passes: SharedPasses
    member: int

    def chunks(self, indices: Sequence[int]) -> list[Chunk]:
        plain = self.plain
        scorer = SharingScorer(self.passes, self.member, plain.requests, plain.batch_size, plain.pack)
        return plain.chunks_of(scorer, indices)


def shared_turns(plans: Sequence[Plan], most: int | None = None) -> list[SharedTurn]:
    """Divides plans into turns. It loads the weights of those that may have a block in common.

    Args:
        plans: any plans. Only those with a `scoring_plan` can share.
        most: the most plans in a turn. It can only lower the usual limit.

    Returns:
        Turns that hold each plan once, in the order of their earliest plans.
    """
    families: dict[Hashable, list[int]] = {}
    for i, plan in enumerate(plans):
        families.setdefault(_family(_scoring(plan).model) if plan.scoring_plan else i, []).append(i)
    most = min(most or _MOST_MEMBERS, _MOST_MEMBERS)
    turns = [turn for family in families.values() for turn in _turns_of(plans, family, most)]
    return sorted(turns, key=lambda turn: min(turn.members))


def _family(model: Variant) -> Hashable:
    """Returns a value that two models must share to have a first block in common. It reads and merges no weights."""
    merged = [change for change in model.changes if change.computes_weights]
    return model.lineage[0], *(change for change in merged if change.first_block(model.architecture) == 0)


def _turns_of(plans: Sequence[Plan], family: Sequence[int], most: int) -> Iterator[SharedTurn]:
    """Yields the turns of the plans whose indices are in `family`."""
    if len(family) == 1:
        yield SharedTurn(family, [plans[family[0]]])
        return
    tree = StageTree()
    paths, prefixes = zip(*(_path_and_prefix(tree, _scoring(plans[i])) for i in family), strict=True)
    by_first_block: dict[int, list[int]] = {}
    for place in depth_first(paths):
        by_first_block.setdefault(paths[place][_FIRST_BLOCK], []).append(place)
    for alike in by_first_block.values():
        turn_count = math.ceil(len(alike) / most)
        for places in in_parts(alike, math.ceil(len(alike) / turn_count)):
            members = [family[place] for place in places]
            its_plans = [plans[i] for i in members]
            if len(members) == 1:
                yield SharedTurn(members, its_plans)
            else:
                sizes = _window_and_room(list(map(_scoring, its_plans)), prefixes[places[0]])
                yield SharedTurn(members, its_plans, [paths[place] for place in places], *sizes)


def _path_and_prefix(tree: StageTree, plan: ScoringPlan) -> tuple[StagePath, int]:
    """Returns a plan's path, and the length of its shared prefix. Plans that pack otherwise get another root."""
    network = plan.network()
    prefix = len(shared_prefix(plan.requests, network))
    root = prefix, network.stats == "batch"
    tree.know_by_identity(plan.model.lineage[0].params.values())
    return tree.path(network, root, compare_large=not _computes_arrays(plan.model)), prefix


def _window_and_room(plans: Sequence[ScoringPlan], prefix: int) -> tuple[int, int]:
    """Returns the `window` and the `room` of a turn whose requests begin with so many shared tokens."""
    placement, batch_size = plans[0].model.placement, plans[0].batch_size
    longest = max(request.size for request in plans[0].requests) - prefix
    tokens = longest * batch_size if batch_size else max(longest, tokens_that_fit(placement))
    scratch = pass_bytes(placement, tokens // placement.replicas, logit_rows(placement))
    computes_arrays = any(_computes_arrays(plan.model) for plan in plans)
    free = free_bytes(placement, sc=False) - scratch - (weight_bytes(placement) if computes_arrays else 0)
    state = 2 * tokens * placement.architecture.hidden_size * jnp.dtype(placement.dtype).itemsize
    room = max(state, free * placement.replicas // 2)
    wanted = max(_BATCHES_PER_MERGE if computes_arrays else 1, _PREFIXES_PER_WINDOW * prefix // tokens)
    return max(1, min(wanted, room // (2 * state))), room


def _computes_arrays(model: Variant) -> bool:
    """Returns whether a model's network has large arrays that are not kept: merged weights or SC's tables."""
    config = model.vps_config
    return any(change.computes_weights for change in model.changes) or bool(config and config.builder == "sc")


def _network_maker(plan: ScoringPlan) -> Callable[[], Network]:
    """Returns a function that gives a plan's network, and keeps it unless that would take memory."""
    return plan.network if _computes_arrays(plan.model) else cache(plan.network)


def _scoring(plan: Plan) -> ScoringPlan:
    return cast(ScoringPlan, plan.scoring_plan)
