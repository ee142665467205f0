"""Lays requests out in rows of tokens.

A row holds padding, then its requests' prompts, then all their continuations. Each prompt stands once, and the
attention mask lets each continuation see only its own prompt, their stem if it has one, and itself.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vps_models.decoder.attention import PADDING, PROMPT, TokenPositions
from vps_models.decoder.placement import Placement
from vps_models.runtime.passes import TokenRows
from vps_models.runtime.shapes import logit_rows
from vps_models.scoring.batch_shapes import BatchShape, assign_rows
from vps_models.scoring.requests import Request


class LogitReads(NamedTuple):
    """Some places of a batch whose logits are needed. In every array of integers, -1 stands for none.

    Attributes:
        places: `[R]` indices into the flattened batch.
        requests: `[R]` the request that each place belongs to.
        targets: `[R, C]` for each of that request's continuations, the token that this place predicts.
        ends_prompt: `[R]` true at the last token of a prompt.
        positions: `[R]` those of the tokens at these places, for hooks on the final norm and the logits.
    """

    places: np.ndarray
    requests: np.ndarray
    targets: np.ndarray
    ends_prompt: np.ndarray
    positions: TokenPositions


class PackedBatch(NamedTuple):
    """The `inputs` of one call, and where to read its scores, in `reads` whose logits are computed together."""

    inputs: TokenRows
    reads: list[LogitReads]

    def with_ids(self, ids: Any) -> "PackedBatch":
        """Returns the batch with other token ids in the same places."""
        return self._replace(inputs=dataclasses.replace(self.inputs, ids=ids))


def pack(
    placement: Placement,
    requests: Sequence[Request],
    shape: BatchShape,
    start: int = 0,
    one_per_row: bool = False,
    reads_at_once: int | None = None,
) -> PackedBatch:
    """Returns the requests as one batch.

    Args:
        placement: the model on its devices.
        requests: those of the batch, which must fit in `shape`.
        shape: what the batch is compiled for.
        start: the position of each prompt's first token, if a shared prefix comes before it.
        one_per_row: gives each request a row to itself, although `shape` allows more.
        reads_at_once: for how many places the logits are computed together. The default depends on the device.
    """
    ids, positions, sequences, prompt_lengths = np.zeros((4, shape.rows, shape.length), np.int32)
    branches = np.full(ids.shape, PADDING, np.int32)
    reads = []  # each is a place, its request, whether a prompt ends there, and then the targets
    for row, members in enumerate(assign_rows(requests, shape._replace(slots=1) if one_per_row else shape)):
        column = shape.length - sum(requests[i].size for i in members)
        for slot, i in enumerate(members):
            prompt, continuations = requests[i]
            span = np.s_[row, column : column + len(prompt)]
            ids[span], positions[span] = prompt, range(len(prompt))
            branches[span], sequences[span] = PROMPT, slot
            column += len(prompt)
            targets = [tokens[0] for tokens in continuations] + [-1] * (shape.width - len(continuations))
            reads.append([row * shape.length + column - 1, i, True, *targets])
        for slot, i in enumerate(members):
            prompt, continuations = requests[i]
            for branch in requests[i].branches():
                for j, token in enumerate(branch.ids, branch.start):
                    ids[row, column], positions[row, column] = token, len(prompt) + j
                    branches[row, column], sequences[row, column] = branch.number, slot
                    targets = [-1] * shape.width
                    for c in branch.readers:
                        targets[c] = continuations[c][j + 1]
                    reads.append([row * shape.length + column, i, False, *targets])
                    column += 1
        lengths = [requests[i].prompt_length(start) for i in members]
        prompt_lengths[row] = np.take(lengths, sequences[row]) if members else 0
    inputs = TokenRows(ids, positions + start, branches, sequences, shape.tail, shape.slots, prompt_lengths)
    return PackedBatch(inputs, _in_chunks(reads, inputs, reads_at_once or logit_rows(placement)))


def _in_chunks(reads: list[list[int]], inputs: TokenRows, size: int) -> list[LogitReads]:
    table = np.pad(np.array(reads, np.int32), ((0, -len(reads) % size), (0, 0)), constant_values=-1)
    chunks = []
    for chunk in table.reshape(-1, size, table.shape[-1]):
        places = chunk[:, 0]
        from_start, prompt_lengths = inputs.positions.take(places), inputs.prompt_lengths.take(places)
        positions = TokenPositions(places >= 0, from_start, from_start - prompt_lengths)
        chunks.append(LogitReads(places, chunk[:, 1], chunk[:, 3:], chunk[:, 2] == 1, positions))
    return chunks
