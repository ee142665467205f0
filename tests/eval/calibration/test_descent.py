"""The schedule and the stopping rule, on losses that need no model."""

import jax.numpy as jnp
import numpy as np
import pytest

from vps_eval.calibration.descent import Problem, descend
from vps_jax import VPSError

TARGETS = np.random.default_rng(0).normal(1, 1, 200)


def run(gradient, validate, epochs=10, rate=0.03):
    start = {"x": jnp.zeros(())}
    problem = Problem(start, 64, lambda p, step: {"x": gradient(p["x"])}, validate, validate(start))
    point, account = descend(problem, epochs, rate, None, "toy")
    return float(point["x"]), account


def squared(point):
    return (float(point["x"]) - TARGETS) ** 2


def test_a_fit_cools_down_once_the_loss_stops_falling():
    x, account = run(lambda x: x - 1, squared)
    assert x == pytest.approx(1, abs=0.05) and account["stopped_by"] == "plateau"
    assert [step for step, _ in account["checks"]] == [0, 64, 128, 176]


def test_a_fit_goes_on_while_the_loss_falls_and_its_steps_follow_the_schedule():
    seen = []
    _, account = run(lambda x: seen.append(float(x)) or -jnp.ones(()), lambda p: TARGETS - float(p["x"]), 3)
    assert (account["steps"], account["best_step"], account["stopped_by"]) == (192, 192, "epochs")
    steps = np.diff(seen)
    assert (np.diff(steps[:9]) > 0).all() and (np.diff(steps[-45:]) < 0).all() and steps[-1] < 0.002
    np.testing.assert_allclose(steps[9:140], 0.03, rtol=1e-3)


def test_a_fit_that_only_harms_the_validation_items_keeps_its_start():
    x, account = run(lambda x: x + 5, squared)
    assert (x, account["best_step"], account["steps"]) == (0, 0, 112)


def test_a_loss_that_is_not_finite_is_refused():
    with pytest.raises(VPSError, match="not finite"):
        run(lambda x: x / 0, squared)
