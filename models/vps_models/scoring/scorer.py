"""Scores many requests with one network."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from vps_jax import VPSError
from vps_models.changes.positions import shareable_length
from vps_models.decoder.attention import KV, PROMPT
from vps_models.runtime.network import Network, for_rows, over_points
from vps_models.runtime.passes import PassState, TokenRows, final_state
from vps_models.scoring.batch_shapes import assign_rows
from vps_models.scoring.packing import PackedBatch, pack
from vps_models.scoring.planning import RequestGroup, plan_for_network
from vps_models.scoring.reading import Scores, read_scores, reference_of, score_batch_to_differentiate
from vps_models.scoring.requests import Request, common_start

_SHORTEST_PREFIX = 64  # a shorter one is not worth its own compilation


class Scorer:
    """A network and a fixed list of requests. `groups` says which of them share a call, and `score` makes that call.

    Where no token's activations depend on later ones, a prefix that all the prompts share, such as few-shot
    examples, is run only once. So is the stem that a request's continuations all begin with.

    Args:
        network: the model's arrays. If it has points, every result has an axis for them first.
        requests: checked requests.
        batch_size: the most requests in a call. The default depends on their length.
        reference: a network that is run too, to fill in `Scores.kl`.
        pack: `packing.pack`, or a function that remembers its results.
    """

    def __init__(
        self,
        network: Network,
        requests: Sequence[Request],
        batch_size: int | None = None,
        reference: Network | None = None,
        pack: Callable[..., PackedBatch] = pack,
    ) -> None:
        self._network, self._batch_size, self._reference, self._pack = network, batch_size, reference, pack
        self._prefix = shared_prefix(requests, network) if reference is None else []
        # Statistics over a batch and the KL divergence count a stem once for each continuation. Refinement brings
        # groups and shapes of its own, so it would gain nothing.
        shares_stems = network.stats != "batch" and reference is None and not network.problems
        self._requests = [request.with_stem() for request in requests] if shares_stems else requests

    def groups(self, indices: Iterable[int] | None = None) -> list[RequestGroup]:
        """Returns the calls that score the requests at `indices`, by default all of them."""
        return plan_for_network(self._network, self._after_prefix(), self._batch_size, indices)

    def score(self, group: RequestGroup) -> Scores:
        """Returns NumPy arrays with a row for each of the group's requests."""
        scores, suspects = self._call(group), []
        if group.shape.slots > 1 and self._network.stats != "batch":
            suspects = self._beside_a_nan(group, scores)
        for start in range(0, len(suspects), group.shape.rows):
            rows = suspects[start : start + group.shape.rows]
            again = self._call(
                RequestGroup([group.indices[row] for row in rows], group.shape), one_per_row=True
            )
            for array, values in zip(scores, again, strict=True):
                array[self._index(rows)] = values  # type: ignore[index]
        return scores

    def score_all(self) -> list[Scores]:
        """Returns each request's own row of `Scores`, in the order given."""
        by_request: dict[int, Scores] = {}
        for group in self.groups():
            scores = self.score(group)
            for row, i in enumerate(group.indices):
                by_request[i] = Scores(*(array[self._index(row)] for array in scores))
        return [by_request[i] for i in range(len(self._requests))]

    def _call(self, group: RequestGroup, one_per_row: bool = False) -> Scores:
        requests = self._after_prefix(group.indices)
        batch = self._pack(self._network.placement, requests, group.shape, len(self._prefix), one_per_row)
        reference = reference_of(self._reference, batch)

        def run(network: Network, ids: Array, prefix: list[KV] | None) -> Scores:
            hidden = self._run_pass(network, batch.with_ids(ids).inputs, prefix).x
            return read_scores(network.ends, hidden, reference, batch)

        network, prefix = self._network_and_prefix()
        network = for_rows(network, np.resize(group.indices, group.shape.rows))
        scores = over_points(run, network, self._for_each_point(batch.inputs.ids), prefix)
        if isinstance(scores.logprobs, jax.core.Tracer):
            raise VPSError(
                "score gives NumPy arrays, so it cannot run under jit, vmap or grad; use scoring_function"
            )
        return jax.tree.map(lambda array: np.array(array)[self._index(slice(len(requests)))], scores)

    def _network_and_prefix(self) -> tuple[Network, list[KV] | None]:
        """Returns the arrays that every call reads. A subclass may hold them for less long."""
        return self._network, self._prefix_cache

    def _run_pass(
        self, network: Network, inputs: TokenRows, prefix: Sequence[KV] | None = None, keep_kv: bool = False
    ) -> PassState:
        """Returns `final_state`. A subclass may go on from a state that it has kept."""
        return final_state(network, inputs, prefix, keep_kv)

    def _after_prefix(self, indices: Iterable[int] | None = None) -> Sequence[Request]:
        """Returns the requests at `indices`, by default all, without the shared prefix."""
        requests = self._requests if indices is None else [self._requests[i] for i in indices]
        if not self._prefix:
            return requests
        return [request._replace(prompt=request.prompt[len(self._prefix) :]) for request in requests]

    def _beside_a_nan(self, group: RequestGroup, scores: Scores) -> list[int]:
        """Returns the requests, by their place in the group, that share a row of tokens in which one failed.

        They must be scored again apart, since a form that masks by arithmetic, as cuDNN does, spreads a NaN.
        """
        has_nan = np.isnan(scores.logprobs).any(-1).reshape(-1, len(group.indices))  # [point, request]
        failed = np.asarray(has_nan.any(0))
        if not failed.any():
            return []
        rows = assign_rows(self._after_prefix(group.indices), group.shape)
        return [
            member for members in rows if len(members) > 1 and failed[members].any() for member in members
        ]

    @cached_property
    def _prefix_cache(self) -> list[KV] | None:
        return self._run_prefix(self._network)

    def _run_prefix(self, network: Network) -> list[KV] | None:
        """Returns each block's keys and values of the shared prefix, if there is one."""
        if not self._prefix:
            return None
        ids = np.array([self._prefix] * self._network.placement.replicas, np.int32)
        positions, branches = np.indices(ids.shape, np.int32)[1], np.full_like(ids, PROMPT)
        # Any prompt's length will do, since the prefix ends before the hooks could tell the prompts apart.
        prompt_lengths = np.full_like(ids, self._requests[0].prompt_length())

        def run(network: Network, ids: Array) -> list[KV]:
            inputs = TokenRows(ids, positions, branches, prompt_lengths=prompt_lengths)
            return list(self._run_pass(network, inputs, keep_kv=True).kvs)

        return over_points(run, network, self._for_each_point(ids))

    def _index(self, rows: Any) -> Any:
        """Returns the index that takes those rows of `Scores`, at every point if there are several."""
        return np.s_[:, rows] if self._network.points else rows

    def _for_each_point(self, ids: np.ndarray) -> np.ndarray:
        """Repeats the ids, so that the first block has the same shapes as the rest."""
        return np.broadcast_to(ids, (self._network.points, *ids.shape)) if self._network.points else ids


def differentiable_logprobs(
    network: Network, requests: Sequence[Request], batch_size: int | None
) -> list[Array]:
    """Returns each request's log-probabilities as a JAX array, through which `jit`, `vmap` and `grad` can go."""
    by_request: dict[int, Array] = {}
    for indices, shape in plan_for_network(network, requests, batch_size):
        batch = pack(network.placement, [requests[i] for i in indices], shape)
        logprobs = score_batch_to_differentiate(network, batch).logprobs
        by_request |= {i: logprobs[row, : len(requests[i].continuations)] for row, i in enumerate(indices)}
    return [by_request[i] for i in range(len(requests))]


def shared_prefix(requests: Sequence[Request], network: Network) -> list[int]:
    """Returns the tokens that begin every prompt, down to a multiple of 8, if they are many.

    They stop short of any prompt's last token, and of those that a hook counts back over from a prompt's end.
    """
    if network.stats not in (None, "token") or network.problems:  # a token's activations depend on later ones
        return []
    shared = common_start(request.prompt[:-1] for request in requests)
    if len(shared) >= _SHORTEST_PREFIX:
        shared = shared[: shareable_length(network, min(request.prompt_length() for request in requests))]
    return shared[: len(shared) // 8 * 8] if len(requests) > 1 and len(shared) >= _SHORTEST_PREFIX else []
