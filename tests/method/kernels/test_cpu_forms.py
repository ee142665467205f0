"""The forms that only make a CPU faster: each gives the plain result, and XLA compiles it as intended."""

import re

import jax
import numpy as np
import pytest

from model_cases import STRONG
from vps_jax import init_state, lbfgs
from vps_jax.integration import ready_to_decode
from vps_jax.kernels.fusion import group_sums
from vps_jax.patching import kernels
from vps_models.decoder.backend import Backend
from vps_models.decoder.matmul import dot_on_cpu, unembed
from vps_models.generation.sampling import Sampling, choose

AXES = (((2,), (0,)), ((), ()))


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


@pytest.mark.parametrize("rows", [1, 2, 3, 48, 49])
@pytest.mark.parametrize("size", [24, 25])
def test_every_matmul_kernel_gives_the_product_and_its_gradient(rows, size):
    x, kernel, weights = normal(rows, 1, size), normal(size, 10), normal(rows, 1, 10)
    y, backward = jax.vjp(jax.jit(lambda x: dot_on_cpu(x, kernel, AXES)), x)
    np.testing.assert_allclose(y, x @ kernel, atol=1e-5)
    np.testing.assert_allclose(backward(weights)[0], weights @ kernel.T, atol=1e-5)


def test_the_vocabulary_stays_on_the_left_of_the_logits_product():
    """With the sides swapped, the product took two to ten times as long."""
    step = jax.jit(lambda x, table: jax.nn.log_softmax(unembed(x, table, Backend(batched=False))))
    program = step.lower(normal(32, 64), normal(512, 64)).compile().as_text()
    assert re.findall(r"= f32\[([\d,]+)\]\S* dot\(", program) == ["512,32"]


@pytest.mark.parametrize("rows", [2, 32])
def test_the_logits_need_no_float32_copy_of_a_bfloat16_table(rows):
    x, table = normal(rows, 256).astype("bfloat16"), normal(4096, 256).astype("bfloat16")

    def copies(function, *arrays):
        return (
            jax.jit(function).lower(*arrays).compile().memory_analysis().temp_size_in_bytes
            >= 2 * table.nbytes
        )

    if copies(lambda x, kernel: dot_on_cpu(x[:, None], kernel, AXES), x, table.T):
        pytest.skip("this CPU multiplies no bfloat16")
    assert not copies(lambda x, table: unembed(x, table, Backend(batched=False)), x, table)
    expected = x.astype("float32") @ table.astype("float32").T
    np.testing.assert_allclose(unembed(x, table, Backend(batched=False)), expected, atol=1e-4)


@pytest.mark.parametrize("rows", [64, 63])
def test_a_masked_sum_in_slabs_ignores_what_is_masked(rows):
    a, mask = normal(3, rows, 512), np.arange(rows)[:, None] >= np.array([0, 29, rows])[:, None, None]
    found = jax.jit(group_sums, static_argnums=2)(np.where(mask, a, np.nan), mask.mT, jax.numpy.abs)[:, 0]
    np.testing.assert_allclose(found, (np.abs(a) * mask).sum(1), rtol=1e-5)


def test_greedy_decoding_takes_the_first_of_equal_logits():
    logits = np.round(normal(16, 300))
    assert ((logits == logits.max(-1, keepdims=True)).sum(-1) > 1).any()
    np.testing.assert_array_equal(choose(logits, None, None, Sampling(), Backend()), logits.argmax(-1))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_projected_memory_gives_the_same_logits(tiny, batch):
    vps = tiny.patch(STRONG.replace(targets=("up_proj",), lbfgs_scale=0.5, order=2, stats="token"))
    ids, state = np.arange(10).reshape(2, 5), {}
    for name in vps.names:
        step, noise = normal(2, *batch, kernels(vps)[name][0].shape[1])
        state[name] = init_state(batch)._replace(memory=lbfgs.push(None, step, step + noise))
    remembering = vps.replace(state=state)
    ready = ready_to_decode(remembering)
    assert all(isinstance(own.memory, lbfgs.Projected) for own in ready.state.values())
    expected = remembering(ids)
    np.testing.assert_allclose(ready(ids), expected, atol=1e-4)
    assert np.abs(expected - vps.replace(state=init_state())(ids)).max() > 0.01
