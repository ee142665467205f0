"""How many rows a call gets."""

import itertools

import pytest

from model_cases import in_forms_of
from vps_models.model import variant_of
from vps_models.scoring.batch_shapes import assign_rows
from vps_models.scoring.planning import plan_packed
from vps_models.scoring.requests import Request
from vps_models.scoring.tunable import Tunable

HALF_A_ROW = Request([1] * 48, [[2] * 5] * 4)
MEDIUM, LONG = (Request([1] * size, [[2]]) for size in (160, 512))


def calls(groups):
    return [(group.shape.rows, len(group.indices)) for group in groups]


@pytest.mark.parametrize(
    ("count", "expected"),
    [
        (4, [(2, 4)]),
        (12, [(6, 12)]),
        (14, [(7, 14)]),
        (16, [(4, 8)] * 2),
        (34, [(6, 12), (6, 12), (6, 10)]),
        (38, [(5, 10), (5, 10), (5, 10), (5, 8)]),
        (42, [(7, 14)] * 3),
    ],
)
def test_a_short_run_shares_its_rows_among_its_calls(tiny, count, expected):
    groups = plan_packed(tiny.placement, [HALF_A_ROW] * count, None)
    assert calls(groups) == expected
    assert sorted(i for group in groups for i in group.indices) == list(range(count))


def test_short_requests_among_long_ones_get_the_slots_to_fill_their_rows(tiny):
    requests = [Request([1] * size, [[2]]) for size in [128] * 48 + [16] * 96]
    assert len(plan_packed(tiny.placement, requests, None)) == 10
    steps = plan_packed(tiny.placement, requests, None, tokens=768)  # a fit's stay as they were
    assert len(steps) == 12 and {step.shape.slots for step in steps} == {4}


def test_two_short_requests_end_a_row_that_one_longer_would_not_fill(tiny):
    requests = [Request([1] * size, [[2]]) for size in [80] * 6 + [36] * 6 + [24] * 12]
    first = plan_packed(tiny.placement, requests, None)[0]
    rows = assign_rows([requests[i] for i in first.indices], first.shape)
    assert [requests[first.indices[i]].size for i in rows[0]] == [80, 24, 24]
    for batch_size, tokens in [(None, 768), (12, None)]:  # a fit's steps, and batches of a given size
        loose = plan_packed(tiny.placement, requests, batch_size, tokens=tokens)[0]
        assert [requests[i].size for i in loose.indices[:3]] == [80, 36, 80]


def test_a_batch_size_is_not_evened_out(tiny):
    assert calls(plan_packed(tiny.placement, [HALF_A_ROW] * 14, 12)) == [(6, 12), (6, 2)]


def test_many_rows_and_those_of_a_batch_size_or_accelerator_round_up_to_few_shapes(tiny):
    assert calls(plan_packed(tiny.placement, [Request([1] * 16, [[2]])] * 9, None, one_per_row=True)) == [
        (16, 9)
    ]
    assert calls(plan_packed(tiny.placement, [HALF_A_ROW] * 6, 12)) == [(4, 6)]
    assert calls(plan_packed(in_forms_of(tiny, "tpu").placement, [HALF_A_ROW] * 6, None)) == [(4, 6)]


@pytest.mark.parametrize(
    ("requests", "expected"),
    [
        ([HALF_A_ROW] * 8, [(3, 6), (3, 2)]),
        ([HALF_A_ROW] * 6, [(3, 6)]),
        ([Request([1] * 3, [[2]])] * 26, [(4, 26)]),  # few tokens, but more requests than a row has slots
        ([LONG] + [MEDIUM] * 10, [(1, 1)] * 11),
        ([LONG] + [MEDIUM] * 11, [(1, 1), *[(2, 2)] * 5, (2, 1)]),  # just enough for a shape of their own
    ],
)
def test_a_fit_keeps_its_steps(tiny, requests, expected):
    """They decide what is fitted, so a stored fit could not resume with others."""
    tunable = Tunable(
        variant_of(tiny), lambda scale: variant_of(tiny.scaled({"layers_0/mlp/up_proj": scale})), 1.0
    )
    assert calls(tunable.steps(requests, range(len(requests)), None)) == expected


def test_runs_of_one_row_have_few_shapes_and_one_call(tiny):
    shapes = set()
    for count, prompt, choice in itertools.product((2, 3, 5), range(1, 25), range(1, 9)):
        requests = [Request([1] * prompt, [[2] * choice] * 2)] * count
        if count * requests[0].size <= 128:
            (group,) = plan_packed(tiny.placement, requests, None)
            assert len(assign_rows(requests, group.shape)) == group.shape.rows == 1
            shapes.add(group.shape)
    assert len(shapes) == 9


@pytest.mark.parametrize(("continued", "tail"), [(0, 0), (1, 16), (16, 16), (17, 32)])
def test_one_row_has_the_least_tail_that_holds_its_continuations(tiny, continued, tail):
    (group,) = plan_packed(tiny.placement, [Request([1] * 3, [[2] * (continued + 1)])], None)
    assert (group.shape.length, group.shape.tail) == (32, tail)
