"""Lets the models of one run tokenise each request once, and pack each batch once."""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from vps_models.checkpoint import Checkpoint
from vps_models.decoder.placement import Placement
from vps_models.scoring.batch_shapes import BatchShape
from vps_models.scoring.packing import PackedBatch, pack
from vps_models.scoring.requests import Request

_Tokens = TypeVar("_Tokens")
_UNPICKLABLE = pickle.PicklingError, TypeError, AttributeError
_MOST_PACKED = 2**19  # tokens, each of which takes up to about 60 bytes


class RequestCache:
    """Remembers requests, prompts and batches by all that they are made from."""

    def __init__(self) -> None:
        self._tokens: dict[tuple[int, bytes], Any] = {}
        self._checkpoints: dict[int, Checkpoint] = {}  # they are held so that no other can take their ids
        self._batches: dict[tuple[Placement, bytes], PackedBatch] = {}
        self._packed_tokens = 0

    def tokenise(self, checkpoint: Checkpoint, source: Any, make: Callable[[], _Tokens]) -> _Tokens:
        """Returns `make()`, which may depend only on the checkpoint and on the texts or tokens in `source`."""
        self._checkpoints[id(checkpoint)] = checkpoint
        try:
            key = id(checkpoint), _content_hash(source)
        except _UNPICKLABLE:  # `make` says what is wrong with it, if anything
            return make()
        if key not in self._tokens:
            self._tokens[key] = make()
        return self._tokens[key]

    def pack(
        self,
        placement: Placement,
        requests: Sequence[Request],
        shape: BatchShape,
        start: int,
        one_per_row: bool,
    ) -> PackedBatch:
        """Returns what `packing.pack` does. Of a long run, only the first batches are kept."""
        key = placement, _content_hash((requests, shape, start, one_per_row))
        batch = self._batches.get(key) or pack(placement, requests, shape, start, one_per_row)
        if key not in self._batches and self._packed_tokens < _MOST_PACKED:
            self._batches[key] = batch
            self._packed_tokens += batch.inputs.ids.size
        return batch


def _content_hash(value: Any) -> bytes:
    """Returns a hash of a value's types and contents. Nothing is ever unpickled."""
    return hashlib.sha256(pickle.dumps(value)).digest()
