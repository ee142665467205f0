"""Finds the stages that several networks have in common.

Two stages are the same only if `jit` would run one program for both, on equal arrays. That is read from the very
pytrees that run, and not from the changes that made them, so no kind of change can be overlooked.
"""

import itertools
import weakref
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from vps_models.changes.arrays import digest_of
from vps_models.runtime.network import Network
from vps_models.runtime.passes import stages_of

# A node for each of a network's stages. Two networks have the same one only if they agree in all stages up to there.
StagePath = tuple[int, ...]

_MOST_HASHED = 2**16  # numbers in an array, of a network whose large arrays are not compared


class StageTree:
    """Gives networks their paths. It keeps none of their arrays alive."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, int] = {}
        self._array_keys: dict[int, tuple[weakref.ref[Any], Hashable]] = {}  # by the arrays' ids

    def know_by_identity(self, arrays: Iterable[jax.Array]) -> None:
        """Spares some arrays, such as a checkpoint's, from being read. Each then equals only itself."""
        for array in arrays:
            if self._known_key(array) is None:
                self._array_keys[id(array)] = weakref.ref(array), object()

    def path(self, network: Network, root: Hashable, compare_large: bool) -> StagePath:
        """Returns a network's path.

        Args:
            network: the model's arrays.
            root: networks with different roots share no node.
            compare_large: whether its large arrays are known by their values, or only by their identity.
        """
        path: list[int] = []
        for stage in stages_of(network):
            leaves, structure = jax.tree.flatten(stage)
            arrays = tuple(self._key(leaf, compare_large) for leaf in leaves)
            key = path[-1] if path else (root,), structure, arrays
            path.append(self._nodes.setdefault(key, len(self._nodes)))
        return tuple(path)

    def _key(self, leaf: Any, compare_large: bool) -> Hashable:
        if (key := self._known_key(leaf)) is not None:
            return key
        is_read = compare_large or np.size(leaf) <= _MOST_HASHED
        digest = digest_of(repr(jax.typeof(leaf)), [leaf]) if is_read else None
        key = digest or object()  # without a digest, an array equals only itself
        if isinstance(leaf, jax.Array):
            self._array_keys[id(leaf)] = weakref.ref(leaf), key
        return key

    def _known_key(self, leaf: Any) -> Hashable | None:
        reference, key = self._array_keys.get(id(leaf), (None, None))
        return key if reference and reference() is leaf else None  # a freed array may leave its id to another


def depth_first(paths: Sequence[StagePath]) -> list[int]:
    """Returns the paths' indices, such that those which share a node are adjacent.

    At each fork the branch with the fewest paths comes first. So the state at a fork is dropped before most of the
    paths run, and the number of states that wait at once is at most about the logarithm of the number of paths.
    """
    counts = Counter(itertools.chain.from_iterable(paths))
    return sorted(range(len(paths)), key=lambda i: [(counts[node], node) for node in paths[i]])


def forks_ahead(path: StagePath, later: Iterable[StagePath]) -> set[int]:
    """Returns the nodes of a path at which the later ones leave it, or end with it."""
    common = (sum(a == b for a, b in zip(path, other, strict=True)) for other in later)
    return {path[count - 1] for count in common if count}
