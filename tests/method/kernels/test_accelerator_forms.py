"""The forms of a GPU and a TPU, run on the CPU against the definitions. `scripts/compile` compiles them."""

import warnings
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen as nn

import reference
from test_layer import IN, OUT, B, Case, curvature_pairs, dense_params, normal
from vps_jax import Tokens, VPSConfig, VPSLayer, init_state
from vps_jax.kernels import gathers, ranking, row_sums
from vps_jax.kernels.backend import forms_for
from vps_jax.kernels.ranking import largest
from vps_models.decoder import attention_forms as attention
from vps_models.decoder.backend import Backend

pytestmark = pytest.mark.slow

PLATFORMS = ("cpu", "gpu", "tpu")

ACCELERATORS = PLATFORMS[1:]


def awkward_scores(width, dtype):
    """Rows with many ties, signs, zeros of both signs, infinities, NaNs and the last index."""
    scores = np.round(normal(0, 8, width) * 2)
    scores[1], scores[2], scores[3] = 0, -0.0, normal(1, width)
    scores[4, [width - 1, 2]], scores[4, 1] = np.nan, -np.inf
    scores[5], scores[6, -1], scores[7, ::2] = np.nan, -99, np.inf
    return jnp.asarray(scores, dtype)


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32"])
@pytest.mark.parametrize(("width", "rank"), [(5, 1), (5, 5), (300, 3), (2048, 4), (640, 9), (2**15 + 32, 2)])
def test_ranking_equals_top_k(platform, dtype, width, rank):
    scores = awkward_scores(width, dtype)
    with forms_for(platform):
        indices, values = jax.jit(largest, static_argnums=1)(scores, rank)
    wide = scores.astype(jnp.float32)
    np.testing.assert_array_equal(indices, jax.lax.top_k(jnp.abs(wide), rank)[1])
    np.testing.assert_array_equal(values, np.take_along_axis(np.asarray(wide), np.asarray(indices), -1))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("builder", ["sk", "sc"])
def test_a_bare_layer_is_lowered_without_top_k_for_an_accelerator(platform, builder):
    case = Case(settings={"builder": builder})
    traced = jax.jit(case.layer()).trace(*case.arguments())
    assert "top_k" in traced.lower(lowering_platforms=("cpu",)).as_text()
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "top_k" not in text and "stablehlo.sort" not in text


@pytest.mark.parametrize("platform", ACCELERATORS)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"stats": "token", "order": 2},
        {"stats": "prompt", "lbfgs_scale": 0.5},
        {"stats": "batch", "clamp": 0.1},
    ],
    ids=str,
)
def test_a_layer_equals_the_reference(platform, settings):
    states = tuple(reference.State(has_gradient=i > 0, pairs=curvature_pairs(i, 2)) for i in range(B))
    x, mask = normal(2, B, 10, IN), np.arange(10) != np.array([[0], [3], [9]])
    with forms_for(platform):
        Case(x=x, mask=mask, settings=settings, states=states).check()


@pytest.mark.parametrize("platform", ACCELERATORS)
def test_bfloat16_outputs_and_gradients_equal_the_cpus(platform):
    params, x = jax.tree.map(lambda a: jnp.asarray(a, jnp.bfloat16), (dense_params(0), normal(1, B, 10, IN)))
    layer, weights = VPSLayer(nn.Dense(OUT), VPSConfig(tau=4.0)), normal(3, B, 10, OUT)

    def run(layer):
        y, backward = jax.vjp(lambda x: layer(params, x, init_state(), Tokens(tail=4))[0].astype(float), x)
        return np.stack([y[..., :IN], backward(weights)[0].astype(float)])

    expected, plain = run(layer), run(layer.replace(config=VPSConfig(gain=0.0)))
    with forms_for(platform):
        error = np.abs(run(layer) - expected).max((1, 2, 3))
    assert (error < 0.03 * np.abs(expected - plain).max((1, 2, 3))).all()


@pytest.mark.parametrize("tokens", [1, 16, 40], ids=["one by one", "one gather", "second product"])
def test_a_tpu_adds_the_same_rows(tokens):
    kernel, weights = normal(0, 300, 20), normal(1, tokens, 4)
    indices = np.random.default_rng(0).integers(0, 300, (tokens, 4), np.int32)
    indices[0] = 299  # a builder may repeat an index
    with forms_for("tpu"):
        found = row_sums.weighted_rows(kernel, indices, weights, None, tokens)
        np.testing.assert_array_equal(gathers.look_up(kernel[:, 0], indices), kernel[indices, 0])
        np.testing.assert_array_equal(gathers.pick(kernel.T[:1], indices[:1]), kernel[indices[:1], 0])
    np.testing.assert_allclose(found, np.einsum("tr,tro->to", weights, kernel[indices]), atol=1e-5)


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_weighted_columns(platform, dtype):
    kernel, indices = normal(0, 6, 20).astype(dtype), np.array([[0, 19, 7], [5, 5, 1]], np.int32)
    weights = np.round(8 * normal(1, 2, 4, 3)) / 8  # exact in bfloat16, so nothing at all may be rounded
    with forms_for(platform):
        found = row_sums.weighted_columns(kernel, indices, weights)
    np.testing.assert_allclose(found, weights @ np.float32(kernel).T[indices], atol=1e-5)


@pytest.mark.parametrize(
    ("out", "tail", "products"),
    [(20, 4, 2), (20, 6, 1), (8, 8, 2)],
    ids=["short tail", "one product", "narrow"],
)
def test_a_tpu_joins_a_prompts_rows_with_its_tails(out, tail, products):
    kernel, weights = normal(0, 12, out), normal(1, 2, 16, 4)
    indices = np.random.default_rng(0).integers(0, 12, (2, 16, 4), np.int32)
    users = np.arange(16) < np.array([16 - tail, 14])[:, None, None]  # a prompt may reach into the tail
    indices = np.where(users.mT, indices[:, :1], indices)
    rows = jax.jit(
        lambda: row_sums.weighted_rows(
            kernel, indices, weights, gathers.SharedIndices(indices[:, :1], users), tail
        )
    )
    with forms_for("tpu"):
        found = rows()
        assert rows.lower().as_text().count("dot_general") == products
    np.testing.assert_allclose(found, np.einsum("btr,btro->bto", weights, kernel[indices]), atol=1e-5)


@pytest.mark.parametrize(("shape", "gathered"), [((2, 1), True), ((1, 2), False)])
def test_a_tpu_gathers_no_rows_from_a_kernel_that_may_be_split(shape, gathered):
    mesh = jax.sharding.Mesh(np.reshape(jax.devices()[:2], shape), ("data", "model"))
    kernel = jax.device_put(normal(0, 300, 20), jax.NamedSharding(mesh, jax.P(None, "model")))
    rows = jax.jit(lambda *args: row_sums.weighted_rows(*args, None, 16))
    with forms_for("tpu"):
        text = rows.lower(kernel, np.zeros((16, 4), np.int32), normal(1, 16, 4)).as_text()
    assert ("stablehlo.gather" in text) == gathered


@pytest.mark.parametrize(("platform", "stats"), [("cpu", "batch"), ("cpu", "sequence"), ("tpu", "sequence")])
def test_a_call_on_one_token_equals_the_reference_with_ties(platform, stats):
    case = Case(x=np.round(normal(2, B, 1, IN)), settings={"stats": stats}, prompt_lengths=(1, 1, 0))
    with forms_for(platform):
        assert case.check().any(-1).all()


def test_a_call_on_one_token_is_compiled_as_a_decoding_step():
    layer, params = VPSLayer(nn.Dense(OUT)), dense_params(0)
    x = normal(1, B, 1, IN)
    step = jax.jit(lambda tokens: layer(params, x, init_state(), tokens)[0])
    assert step.lower(Tokens()).as_text() == step.lower(Tokens(tail=1)).as_text()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_attention_equals_jaxs_own(dtype):
    q, k, v = (jnp.asarray(normal(i, 2, 8, heads, 16), dtype) for i, heads in enumerate((6, 2, 2)))
    visible = np.tril(normal(3, 2, 8, 8) > 0) | np.eye(8, dtype=bool)
    found = attention.attend(q, k.swapaxes(1, 2), v.swapaxes(1, 2), visible, Backend("gpu"))
    expected = jax.nn.dot_product_attention(q, k, v, mask=visible[:, None])
    np.testing.assert_allclose(
        *(a.astype(float) for a in (found, expected)), atol=1e-5 if dtype == "float32" else 0.02
    )


@pytest.mark.parametrize(
    ("platform", "capability", "dtype", "head_dim", "applies"),
    [
        ("gpu", "8.0", "bfloat16", 128, True),
        ("gpu", "10.0", "bfloat16", 64, True),
        ("gpu", "7.5", "bfloat16", 128, False),
        ("gpu", "gfx942", "bfloat16", 128, False),
        ("gpu", "8.0", "float32", 128, False),
        ("gpu", "8.0", "bfloat16", 256, False),
        ("tpu", "8.0", "bfloat16", 128, False),
    ],
)
def test_where_cudnn_applies(platform, capability, dtype, head_dim, applies):
    device = SimpleNamespace(platform=platform, compute_capability=capability)
    assert attention.cudnn_applies(device, dtype, head_dim) == applies


@pytest.mark.parametrize("cudnn", ["right", "wrong", "absent"])
def test_cudnn_is_tried_before_it_is_trusted(monkeypatch, cudnn):
    own, asked = jax.nn.dot_product_attention, []

    def stand_in(q, k, v, mask, scale, implementation):
        asked.append(implementation)
        return own(q, k, v, scale=scale, mask=mask if cudnn == "right" else None)

    if cudnn != "absent":
        monkeypatch.setattr(jax.nn, "dot_product_attention", stand_in)
    heads = {"right": 2, "wrong": 4, "absent": 6}[cudnn]  # a shape each, so that each is traced
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert attention.cudnn_works(heads, 2, 8) == (cudnn == "right")
    assert any("without cuDNN" in str(warning.message) for warning in caught) == (cudnn != "right")
    assert asked == ["cudnn"] * (cudnn != "absent")


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
@pytest.mark.parametrize("rank", [3, 4, 8])
def test_a_tpu_ranks_in_stretches_as_in_one(monkeypatch, dtype, rank):
    """For rank 4, 900 scores make stretches of 256, of which the last starts at 644 and overlaps the third."""
    monkeypatch.setattr(ranking, "_MANY_SCORES", 0)
    winners = np.array([[7, 263, 519, 651], [651, 519, 263, 7], [700, 767, 768, 644], [899, 643, 0, 512]])
    placed = np.clip(normal(0, 4, 900), -1, 1)
    np.put_along_axis(placed, winners, np.array([9, -8, 7, 6]), -1)
    scores = np.concatenate([placed.astype(dtype), awkward_scores(900, dtype)])
    with forms_for("tpu"):
        indices, values = jax.jit(lambda scores: largest(scores, rank))(scores)
    np.testing.assert_array_equal(indices, jax.lax.top_k(np.abs(np.float32(scores)), rank)[1])
    np.testing.assert_array_equal(values, np.take_along_axis(np.float32(scores), np.asarray(indices), -1))


def test_scores_narrower_than_a_register_make_one_stretch(monkeypatch):
    monkeypatch.setattr(ranking, "_MANY_SCORES", 0)
    scores = awkward_scores(100, "bfloat16")
    with forms_for("tpu"):
        indices, _ = jax.jit(lambda scores: largest(scores, 2))(scores)
    np.testing.assert_array_equal(indices, jax.lax.top_k(np.abs(np.float32(scores)), 2)[1])


@pytest.mark.parametrize(
    ("shape", "rows", "cut"), [((2, 1), 1024, True), ((2, 1), 64, False), ((1, 2), 1024, False)]
)
def test_a_tpu_cuts_stretches_only_from_many_scores_that_are_not_split(shape, rows, cut):
    mesh = jax.sharding.Mesh(np.reshape(jax.devices()[:2], shape), ("data", "model"))
    scores = jax.ShapeDtypeStruct(
        (rows, 1024), "bfloat16", sharding=jax.NamedSharding(mesh, jax.P(None, "model"))
    )
    with forms_for("tpu"):
        text = jax.jit(largest, static_argnums=1).lower(scores, 4).as_text()
    assert (f"tensor<{rows}x256xbf16>" in text) == cut


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_gamma_on_the_rows_weights_equals_gamma_on_delta(platform):
    """A clamp that is never reached keeps γ outside δ. The derivative at a gain of zero is what a fit starts from."""
    params, x, real = dense_params(0), normal(1, 2, 16, IN), np.arange(16) > 1

    def output_and_slope(clamp):
        def output(gain):
            layer = VPSLayer(nn.Dense(OUT), VPSConfig(gain=gain, clamp=clamp))
            return layer(params, x, init_state(), Tokens(real, tail=8))[0]

        with forms_for(platform):
            return jax.jit(partial(jax.jvp, output))((0.0,), (1.0,))

    (y, slope), expected = output_and_slope(None), output_and_slope(1e9)
    np.testing.assert_allclose((y, slope), expected, atol=1e-6)
    np.testing.assert_array_equal(slope.any(-1), [real, real])
