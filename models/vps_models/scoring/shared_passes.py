"""Scores the same batches with several networks, and runs the stages that they have in common once.

Each network runs the programs that it would run alone, on the same inputs, so its scores are the same to the bit. The
order of the calls decides only how much is saved.
"""

from collections.abc import Callable, Hashable, Sequence

import jax

from vps_models.changes.arrays import bytes_of
from vps_models.decoder.attention import KV
from vps_models.runtime.network import Network
from vps_models.runtime.passes import PassState, TokenRows, run_stages
from vps_models.runtime.programs import make_room_to_compile
from vps_models.scoring.packing import PackedBatch
from vps_models.scoring.requests import Request
from vps_models.scoring.scorer import Scorer
from vps_models.scoring.stage_tree import StagePath, forks_ahead


class SharedPasses:
    """The states that the members of a turn leave for those that follow them.

    Args:
        networks: for each member, a function that returns its network. Only the latest result is held here.
        paths: each member's path. The members should run in this order, which is `depth_first`.
        room: the most bytes of states to keep.
    """

    def __init__(
        self, networks: Sequence[Callable[[], Network]], paths: Sequence[StagePath], room: int
    ) -> None:
        self._networks, self._paths, self._room = networks, paths, room
        self._forks = [forks_ahead(path, paths[i + 1 :]) for i, path in enumerate(paths)]
        self._states: dict[Hashable, dict[int, PassState]] = {}  # by their inputs, and then by node
        self._latest_network: dict[int, Network] = {}
        self._latest_prefix: dict[int, list[KV] | None] = {}

    def network(self, member: int) -> Network:
        """Returns a member's network. The one before is let go first, since it may hold merged weights."""
        if member not in self._latest_network:
            self._latest_network.clear()
            self._latest_prefix.clear()
            make_room_to_compile()
            self._latest_network[member] = self._networks[member]()
        return self._latest_network[member]

    def prefix(self, member: int, run: Callable[[Network], list[KV] | None]) -> list[KV] | None:
        """Returns `run` of a member's network, which is kept until another member's is asked for."""
        network = self.network(member)
        if member not in self._latest_prefix:
            self._latest_prefix[member] = run(network)
        return self._latest_prefix[member]

    def run(
        self,
        member: int,
        inputs: TokenRows,
        prefix_ids: Sequence[int],
        prefix: Sequence[KV] | None,
        keep_kv: bool,
    ) -> PassState:
        """Returns a member's `final_state`. It goes on from the furthest state that was kept on its path.

        Args:
            member: whose network runs.
            inputs: the tokens.
            prefix_ids: those that come before every row.
            prefix: their keys and values under this member's network.
            keep_kv: whether the state collects each block's keys and values.
        """
        key = inputs.key(), tuple(prefix_ids), keep_kv
        path, forks = self._paths[member], self._forks[member]
        states = self._states.get(key, {})
        start = next((states[node] for node in reversed(path) if node in states), None)
        # Only the states from which a later member will go on are kept, and the rest are freed before this pass.
        states = self._states[key] = {node: state for node, state in states.items() if node in forks}
        for state in run_stages(self.network(member), inputs, prefix, start, keep_kv):
            if path[state.stages - 1] in forks and self._has_room_for(state):
                states[path[state.stages - 1]] = state
        return state

    def forget(self) -> None:
        """Drops all the states, and the latest network."""
        self._states.clear()
        self._latest_network.clear()
        self._latest_prefix.clear()

    def _has_room_for(self, state: PassState) -> bool:
        states = [state, *(kept for by_node in self._states.values() for kept in by_node.values())]
        # The layouts do not count: the least room that a turn is given holds exactly a block's input and output.
        return bytes_of([(each.x, each.block_input, each.kvs) for each in states]) <= self._room


class SharingScorer(Scorer):
    """The `Scorer` of one `member` of some `passes`. The other arguments are those of its base class."""

    def __init__(
        self,
        passes: SharedPasses,
        member: int,
        requests: Sequence[Request],
        batch_size: int | None,
        pack: Callable[..., PackedBatch],
    ) -> None:
        super().__init__(passes.network(member), requests, batch_size, pack=pack)
        self._passes, self._member = passes, member
        # Planning needs only the network's shapes. Its arrays stay with `passes`, which holds one member's at a time.
        self._network = jax.tree.map(jax.typeof, self._network)

    def _network_and_prefix(self) -> tuple[Network, list[KV] | None]:
        return self._passes.network(self._member), self._passes.prefix(self._member, self._run_prefix)

    def _run_pass(
        self, network: Network, inputs: TokenRows, prefix: Sequence[KV] | None = None, keep_kv: bool = False
    ) -> PassState:
        return self._passes.run(self._member, inputs, self._prefix, prefix, keep_kv)
