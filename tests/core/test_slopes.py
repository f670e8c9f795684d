"""Lower lines that suit each box, under guards."""

from dataclasses import replace

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from jnbf import Box, NativeVerifier
from jnbf.precision import float64
from jnbf.verify.boxes import Boxes
from jnbf.verify.examination import Claim, examine
from tests.core.test_edges import claim

relu = jax.nn.relu


def fenced(excess):
    """Past a plane, a sum of ramps is at least what a linear program finds, plus `excess`."""
    normals = np.random.default_rng(0).normal(size=(24, 12)) / 12**0.5
    least = linprog(
        np.repeat([0, 1], [12, 24]),
        np.block([[normals, -np.eye(24)], [-normals[0], np.zeros(24)]]),
        np.append(np.ones(24), -1.5),
        bounds=[(-1, 1)] * 12 + [(0, None)] * 24,
    ).fun
    box = Box(-np.ones(12), np.ones(12))
    return claim(
        lambda x: [least + excess - relu(normals @ x - 1).sum(), 1.5 - normals[0] @ x], box, guards=1
    )


def test_a_guard_in_twelve_dimensions_takes_few_boxes():
    assert NativeVerifier(max_boxes=2000)(fenced(-0.05)).status == "proved"
    assert NativeVerifier(max_boxes=5000)(fenced(1e-3)).status != "proved"


def test_the_device_optimises_slopes_too():
    assert NativeVerifier(max_boxes=2000, compile_after=0)(fenced(-0.05)).status == "proved"


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.integers(0, 2))
def test_no_violation_is_cut_off_a_box(seed, guards):
    rng = np.random.default_rng(seed)
    first, second, last = (rng.normal(size=shape) for shape in [(8, 3), (6, 8), (2 + guards, 6)])
    bias = rng.normal(size=8)
    centers, radii = rng.uniform(-1, 1, (2, 20, 3))
    points = centers + radii * np.clip(rng.normal(size=(300, 20, 3)), -1, 1)
    levels = np.quantile(
        np.maximum(np.maximum(points @ first.T + bias, 0) @ second.T, 0) @ last.T, 0.7, (0, 1)
    )
    domain = Box([-2] * 3, [2] * 3)
    condition = claim(
        lambda x: [last @ relu(second @ relu(first @ x + bias)) - levels], domain, guards=guards
    )
    boxes = Boxes.of(domain, 2).take(np.zeros(20, int))
    # The share serves as each box's number.
    boxes = boxes._replace(lower=centers - abs(radii), upper=centers + abs(radii), case_share=np.arange(20))
    plain = Claim(condition.pruned, domain, 2, False, False, False)
    with float64(), np.errstate(all="ignore"):
        left, before = (
            examine(np, replace(plain, optimizes_slopes=optimizes_slopes), boxes).boxes
            for optimizes_slopes in (True, False)
        )
    is_kept = np.zeros((300, 20), bool)
    is_kept[:, left.case_share] = Box(left.lower, left.upper).contains(points[:, left.case_share])
    assert is_kept[condition.violated(points)].all()
    assert len(left.lower) <= len(before.lower)
