"""How the states that a fit or a turn keeps are told apart and measured."""

import jax.numpy as jnp
import numpy as np

from vps_models.changes.arrays import bytes_of
from vps_models.runtime.passes import TokenRows


def test_inputs_have_the_same_key_only_if_every_field_is_equal():
    zeros = np.zeros((2, 4), np.int32)
    inputs = TokenRows(zeros, zeros, zeros)
    arrays = dict.fromkeys(["ids", "positions", "branches", "sequences", "prompt_lengths"], zeros + 1)
    others = [inputs.replace(**{name: value}) for name, value in (arrays | {"tail": 2, "slots": 2}).items()]
    assert len({each.key() for each in [inputs, *others]}) == 1 + len(others)
    assert inputs.replace(ids=zeros.copy()).key() == inputs.key()


def test_an_array_in_several_places_takes_room_once():
    """A block's output is also the next one's input, and each later state holds the earlier keys and values."""
    x = jnp.zeros(8, jnp.float32)
    assert bytes_of([(x, None, 3), {"again": x}, np.zeros(8, np.float32)]) == 2 * x.nbytes
