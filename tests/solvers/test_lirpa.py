import numpy as np
import pytest

import jnbf
from jnbf import Box, Condition
from jnbf_bridges.solvers import MipVerifier
from jnbf_bridges.solvers.lirpa import lirpa_node_bounds
from tests.solvers.cases import SQUARE, chain, grid, kinked_graph, lowered, needs_auto_lirpa, soon

pytestmark = needs_auto_lirpa


@pytest.mark.parametrize("graph", [kinked_graph(0), chain(np.random.default_rng(0), [2, 16, 16, 16, 3])])
def test_our_bounds_and_auto_lirpas_hold_the_same_values_and_are_about_as_tight(graph):
    middles = np.random.default_rng(1).uniform(-1, 1, (16, 2))
    boxes = Box(middles - 0.2, middles + 0.2)
    theirs, ours = lirpa_node_bounds(graph)(boxes), jnbf.node_bounds(graph, boxes)
    np.testing.assert_allclose(tuple(ours[0]), tuple(theirs[0]), atol=1e-7)
    values = graph.evaluate(middles + 0.2 * grid(count=11)[:, None])
    outputs = jnbf.bounds(graph, boxes)
    assert theirs[-1].contains(values).all()
    assert outputs.contains(values).all()
    assert outputs.radius.sum() <= 1.2 * theirs[-1].radius.sum()


def test_the_mip_reaches_the_same_optima_with_either_bounds():
    condition, verifier = Condition("test", SQUARE, kinked_graph(1)), MipVerifier(bounds="auto_lirpa")
    maxima = np.array([optimum.value for optimum in MipVerifier().maximise(condition, soon())])
    assert [optimum.value for optimum in verifier.maximise(condition, soon())] == pytest.approx(
        maxima, abs=2e-6
    )
    for margin, status in ((1e-4, "proved"), (-1e-4, "violated")):
        assert (
            verifier(Condition("test", SQUARE, lowered(condition.graph, maxima + margin)), soon()).status
            == status
        )
