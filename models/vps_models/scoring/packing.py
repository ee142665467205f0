"""Lays requests out in rows. Each prompt stands once, with all its continuations behind it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vps_models.decoder.attention import PADDING, PROMPT
from vps_models.model import LanguageModel
from vps_models.runtime.passes import Inputs
from vps_models.runtime.shapes import read_rows
from vps_models.scoring.planning import Shape, seat
from vps_models.scoring.requests import Request


class Reads(NamedTuple):
    """A chunk of the places whose logits are needed.

    Attributes:
        places: `[R]` indices into the flattened batch, -1 for none.
        requests: `[R]` whose place it is.
        targets: `[R, C]` the token that each continuation has next there, -1 for none.
        first: `[R]` true at the end of a prompt.
    """

    places: np.ndarray
    requests: np.ndarray
    targets: np.ndarray
    first: np.ndarray


class Batch(NamedTuple):
    """Rows of padding, then prompts, then continuations, and where to read their scores."""

    inputs: Inputs
    reads: list[Reads]

    def with_ids(self, ids: Any) -> "Batch":
        return self._replace(inputs=dataclasses.replace(self.inputs, ids=ids))


def pack(
    model: LanguageModel,
    requests: Sequence[Request],
    shape: Shape,
    start: int = 0,
    apart: bool = False,
    reads_at_once: int | None = None,
) -> Batch:
    """One batch. Positions count from `start`. With `apart`, each request has a row to itself."""
    ids, positions, sequences = np.zeros((3, shape.rows, shape.length), np.int32)
    branches = np.full(ids.shape, PADDING, np.int32)
    reads = []  # a place, its request, whether a prompt ends there, and the targets
    for row, seated in enumerate(seat(requests, shape._replace(slots=1) if apart else shape)):
        at = shape.length - sum(requests[i].size for i in seated)
        for slot, i in enumerate(seated):
            prompt, continuations = requests[i]
            span = np.s_[row, at : (at := at + len(prompt))]
            ids[span], positions[span], branches[span], sequences[span] = (
                prompt,
                range(len(prompt)),
                PROMPT,
                slot,
            )
            firsts = [tokens[0] for tokens in continuations]
            reads.append([row * shape.length + at - 1, i, 1, *firsts, *[-1] * (shape.width - len(firsts))])
        for slot, i in enumerate(seated):
            prompt, continuations = requests[i]
            # Equal continuations are all read at the first, so that rounding cannot tell them apart.
            equal: dict[tuple[int, ...], list[int]] = {}
            for c, tokens in enumerate(continuations):
                equal.setdefault(tuple(tokens), []).append(c)
            for c, tokens in enumerate(continuations):
                columns = equal.pop(tuple(tokens), [])
                for j in range(len(tokens) - 1):
                    place = row, at
                    ids[place], positions[place], branches[place] = tokens[j], len(prompt) + j, c + 1
                    sequences[place] = slot
                    targets = [tokens[j + 1] if k in columns else -1 for k in range(shape.width)]
                    reads.append([row * shape.length + at, i, 0, *targets])
                    at += 1
    chunk = reads_at_once or read_rows(model)
    table = np.pad(np.array(reads, np.int32), ((0, -len(reads) % chunk), (0, 0)), constant_values=-1)
    chunks = [
        Reads(t[:, 0], t[:, 1], t[:, 3:], t[:, 2] == 1) for t in table.reshape(-1, chunk, 3 + shape.width)
    ]
    return Batch(Inputs(ids, positions + start, branches, sequences, shape.tail, shape.slots), chunks)
