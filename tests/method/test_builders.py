import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from test_layer import normal, seeded, seeds
from vps_jax import builders

top_features = jax.jit(builders.top_features, static_argnums=1)
coupled_features = jax.jit(builders.coupled_features, static_argnums=(2, 3))
ridge, sc_mixture = jax.jit(builders.ridge), jax.jit(builders.sc_mixture)


# Widths that are not a multiple of the block, or too small, are ranked in one stage and the rest in two.
@pytest.mark.parametrize(("width", "rank"), [(4, 4), (900, 4), (144, 4), (896, 1), (896, 4), (4864, 8)])
@seeded
@given(seed=seeds, levels=st.sampled_from([0, 0.2, 0.5, 1, 3, 1e4]), crowd=st.integers(0, 4))
def test_top_features_is_a_stable_descending_sort_of_magnitudes(width, rank, seed, levels, crowd):
    scores = np.round(normal(seed, 2, 3, width, scale=levels))
    scores[0, :, width - crowd :] = -np.abs(scores).max() - 1  # several winners in the last block
    expected = np.argsort(-np.abs(scores), kind="stable")[..., :rank]
    np.testing.assert_array_equal(top_features(scores, rank), expected)


@pytest.mark.parametrize(("q_width", "k_width", "head_dim"), [(896, 128, 64), (1536, 256, 128), (8, 8, 4)])
@seeded
@given(seed=seeds, levels=st.sampled_from([0, 0.5, 2, 300]))
def test_coupled_features_match_the_reference_with_ties(q_width, k_width, head_dim, seed, levels):
    q, k = np.round(normal(seed, q_width, scale=levels)), np.round(normal(seed + 1, k_width, scale=levels))
    expected = np.array(reference.ranked_jointly(np.abs(q), np.abs(k), head_dim))[:, :4]
    np.testing.assert_array_equal(coupled_features(q, k, 4, head_dim), expected)


def test_coupling_picks_the_largest_product_and_the_query_head_behind_it():
    # Four query heads of two coordinates share two key heads. The products are 5, 2, 9 and 8.
    q, k = np.float32([1, 20, 5, 0, 3, 1, 2, 4]), np.float32([1, 0.1, 3, 2])
    np.testing.assert_array_equal(coupled_features(q, k, 3, 2), [[4, 7, 2], [2, 3, 0]])


def test_coupling_multiplies_bfloat16_scores_in_float32():
    # 17 × 31 = 527 and 16 × 33 = 528 are the same number in bfloat16.
    q, k = np.array([17, 16], "bfloat16"), np.array([31, 33], "bfloat16")
    with jax.disable_jit():  # the compiler may keep more precision than it was asked for
        np.testing.assert_array_equal(coupled_features(q, k, 2, 2), [[1, 0], [1, 0]])


@seeded
@given(seeds, st.integers(0, 8), st.sampled_from([1e-3, 1.0, 1e4]), st.sampled_from([1e-3, 1.0]))
def test_ridge_is_accurate_where_the_normal_equations_are_singular(seed, rows, scale, alpha):
    x, y = normal(seed, 2, 8, 4, scale=scale) * (np.arange(8) >= 8 - rows)[:, None]
    u, s, vt = np.linalg.svd(np.float64(x[8 - rows :]), full_matrices=False)
    expected = vt.T * (s / (s**2 + alpha)) @ u.T @ y[8 - rows :]
    np.testing.assert_allclose(ridge(x, y, alpha), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e4])
def test_sc_s_closed_form_for_one_token_equals_its_solve(scale):
    x, y = scale * np.float32([[[3, -2, 0, 1]], [[2, -4, 4, 0]]])
    expected = np.outer([1, -1, 0, 1], [1, -2, 2, 0]) / 3
    np.testing.assert_allclose(sc_mixture(x, y, 1e-3), expected, atol=1e-6)
    np.testing.assert_allclose(
        sc_mixture(*np.pad([x, y], [(0, 0), (7, 0), (0, 0)]), 1e-3), expected, atol=1e-5
    )


def test_random_features_are_distinct_in_range_and_fixed_by_seed_and_name():
    drawn = builders.random_features(0, "a", (5, 300), 9)
    assert sorted(drawn[0]) == [0, 1, 2, 3, 4]
    assert len(set(drawn[1])) == 5
    assert 5 <= drawn[1].max() < 300
    np.testing.assert_array_equal(builders.random_features(0, "a", (5, 300), 2), drawn[:, :2])
    assert (builders.random_features(1, "a", (5, 300), 9) != drawn).any()
    assert (builders.random_features(0, "b", (5, 300), 9) != drawn).any()
