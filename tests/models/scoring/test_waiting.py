"""Which requests fill a row."""

import numpy as np
import pytest

from vps_models.scoring.batch_shapes import BatchShape
from vps_models.scoring.waiting import WaitingRequests

SHAPE = BatchShape(rows=1, length=128, tail=48, slots=8, width=4)


def rows_of(sizes, order, most, tightly):
    waiting, rows = WaitingRequests(order, dict(enumerate(sizes))), []
    while waiting.first() is not None:
        rows.append(waiting.take_row(SHAPE, most, tightly))
        taken = {i for row in rows for i in row}
        assert waiting.remaining() == [i for i in order if i not in taken]
    return rows


def random_sizes(seed):
    generator = np.random.default_rng(seed)
    sizes = [(int(size), int(generator.integers(size // 2))) for size in generator.integers(8, 60, 200)]
    return sizes, sorted(range(200), key=lambda i: -sizes[i][0])


@pytest.mark.parametrize("most", [1, 3, 8])
def test_each_place_goes_to_the_first_request_that_fits(most):
    sizes, order = random_sizes(most)
    expected, left = [], list(order)
    while left:
        row = []
        for i in left:
            size, tail = np.sum([sizes[j] for j in (*row, i)], 0)
            if len(row) < most and size <= SHAPE.length and tail <= SHAPE.tail:
                row.append(i)
        expected.append(row)
        left = [i for i in left if i not in row]
    assert rows_of(sizes, order, most, tightly=False) == expected


@pytest.mark.parametrize("most", [2, 3, 8])
def test_tight_rows_keep_to_their_room_and_hold_each_request_once(most):
    sizes, order = random_sizes(most)
    rows = rows_of(sizes, order, most, tightly=True)
    assert sorted(i for row in rows for i in row) == list(range(200))
    for row in rows:
        size, tail = np.sum([sizes[i] for i in row], 0)
        assert len(row) <= most and size <= SHAPE.length and tail <= SHAPE.tail


@pytest.mark.parametrize(
    ("others", "most", "expected"),
    [
        ([(26, 0), (22, 0)], 8, [0, 3, 2]),
        ([(24, 0), (24, 0)], 8, [0, 2, 3]),
        ([(24, 0)], 8, [0, 1]),  # one request is no pair
        ([(26, 0), (22, 0)], 2, [0, 1]),  # no slot for the second
        ([(26, 25), (22, 21)], 8, [0, 1]),  # no room in the tail
        ([(18, 0), (14, 0)], 8, [0, 1]),  # they would leave more padding
        ([(18, 0), (18, 0)], 8, [0, 1]),  # or as much
        ([(24, 0), (24, 0), (10, 0)], 8, [0, 1, 4]),  # it is not the last
        ([(24, 0), (24, 1), (24, 0)], 8, [0, 2, 4]),  # of one size, the queue whose turn comes first
    ],
)
def test_a_pair_replaces_the_last_request_only_if_it_fits_and_fills_more(others, most, expected):
    sizes = [(80, 10), (36, 0), *others]
    assert rows_of(sizes, range(len(sizes)), most, tightly=True)[0] == expected


def test_no_pair_replaces_the_request_whose_turn_it_is():
    """The longest go first, so that a lack of memory shows at once."""
    assert rows_of([(120, 0), (64, 0), (64, 0)], range(3), 8, tightly=True) == [[0], [1, 2]]
