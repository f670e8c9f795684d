"""The center of sparse cuts, against the conditions that define it."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jnbf import CenterStatus, analytic_center
from jnbf.methods.barrier.learn.blocks import BlockMatrix, find_layout
from jnbf.precision import float64
from tests.core.polytopes import boxed, newton_decrement, proves_empty

seeds = st.integers(0, 2**32 - 1)


def block_cuts(rng, count=384):
    """Four outputs of 26 features, half of them dead. A cut reads one output, and some the first too."""
    reads = np.eye(4)[rng.integers(0, 4, count)] + np.outer(rng.random(count) < 0.3, np.eye(4)[0])
    cuts = (reads[:, :, None] * rng.normal(size=(count, 4, 26)) * np.resize([1, 0], 26)).reshape(count, -1)
    return cuts * np.sign(cuts.sum(axis=1, keepdims=True)) / np.linalg.norm(cuts, axis=1, keepdims=True)


def test_the_blocks_multiply_as_the_matrix_does():
    rng = np.random.default_rng(0)
    G = rng.permutation(boxed(block_cuts(rng), np.zeros(384))[0])
    order, layout = find_layout(G, np.ones(len(G), bool))
    dense, point, weights = G[order], rng.normal(size=104), rng.random(len(G))
    assert sorted(order) == list(range(len(G)))
    assert layout.blocks.shape[1] < 104 / 2

    @jax.jit
    def products(G, point, weights):
        matrix = BlockMatrix.of(G, layout)
        return matrix @ point, weights @ abs(matrix), matrix.gram(weights)

    with float64():
        found = products(dense, point, weights)
    expected = dense @ point, weights @ abs(dense), dense.T * weights @ dense
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-11), found, expected)


@settings(max_examples=10)
@given(seeds)
def test_sparse_cuts_in_any_order_and_scale_have_their_center(seed):
    rng = np.random.default_rng(seed)
    G, h = boxed(block_cuts(rng) * 10 ** rng.uniform(-3, 3, (384, 1)), np.zeros(384))
    order, mask = rng.permutation(len(h)), np.arange(len(h)) < len(h) - 9
    G[~mask] = np.nan
    center = analytic_center(G[order], h[order], mask[order])
    assert center.status is CenterStatus.CONVERGED
    assert newton_decrement(G[mask], h[mask], center.point) < 1e-8
    assert center.dual == pytest.approx(np.nan_to_num(1 / (h - G @ center.point))[order])


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 1e-7, 0.1]))
def test_emptiness_comes_with_its_certificate(seed, margin):
    cuts = block_cuts(np.random.default_rng(seed))
    cuts[-1] = -cuts[0]
    G, h = boxed(cuts, np.append(np.zeros(383), -margin))
    center = analytic_center(G, h)
    assert center.status is (CenterStatus.EMPTY if margin else CenterStatus.NO_INTERIOR)
    assert proves_empty(G, h, center.dual, radius=1) == bool(margin)
