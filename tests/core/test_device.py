"""Branch and bound with the open boxes on JAX's device."""

from collections import Counter
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jnbf import Box, InputError, NativeVerifier
from jnbf.precision import float64
from jnbf.verify import device
from jnbf.verify.branching import BranchAndBound
from tests.core.test_edges import claim

BATCH = 16
on_device = NativeVerifier(compile_after=0, batch_size=BATCH)


def ripples(level):
    """Its peak is 2, at 16 by 16 places. Written so, bounds see that only on small boxes."""
    return claim(lambda x: [(2 * jnp.sin(25 * x) * jnp.cos(25 * x)).sum() - level], Box([0, 0], [2, 2]))


def test_a_step_sends_nothing_and_fetches_two_integers(monkeypatch):
    moved = Counter()

    def counting(name, move):
        def counted(tree):
            moved[name] += sum(np.size(leaf) for leaf in jax.tree.leaves(tree))
            return move(tree)

        monkeypatch.setattr(jax, name, counted)

    counting("device_put", jax.device_put)
    counting("device_get", jax.device_get)
    with float64():
        search = BranchAndBound(ripples(2.001), np.inf, True, compile_after=0, batch_size=BATCH)
        search.step()
        assert moved.pop("device_put") > 0
        moved.clear()
        steps = 0
        with jax.transfer_guard("disallow"):  # Any transfer that is not counted is an error.
            while search.open_count:
                search.step()
                steps += 1
    assert search.verdict().status == "proved"
    assert steps > 100
    assert moved == {"device_get": 2 * steps}


@pytest.mark.parametrize(("level", "status"), [(2.001, "proved"), (1.99999, "violated")])
def test_the_device_agrees_with_the_host(level, status):
    assert on_device(ripples(level)).status == NativeVerifier()(ripples(level)).status == status


@pytest.mark.parametrize("limit", [200_000, 40])
def test_no_box_is_lost_as_the_queue_wraps_and_grows(monkeypatch, limit):
    monkeypatch.setattr(device, "_FIRST_CAPACITY", 3)
    monkeypatch.setattr(device, "BREADTH_LIMIT", limit)
    device._pop.clear_cache()
    condition = ripples(1.9)
    points = np.random.default_rng(0).uniform(0, 2, (20_000, 2))
    violations = points[condition.violated(points)][:, None]
    with float64(), np.errstate(all="ignore"):
        search = BranchAndBound(condition, np.inf, True, compile_after=0, batch_size=BATCH)
        for _ in range(80):
            search.step()
        share, where = search.proved_share(), search.verdict().open_boxes
    device._pop.clear_cache()
    assert len(violations) > 100
    assert search.open_count > 3 * BATCH or limit == 40
    assert where.contains(violations).any(axis=1).all()
    assert share == pytest.approx(1 - where.radius.prod(axis=1).sum())


def test_the_batch_grows_with_the_device():
    def gpu(gibibytes):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})

    small, large = (device.batch_size_on(gpu(size), 200_000) for size in (8, 64))
    assert large == 8 * small > 8 * device.batch_size_on(jax.devices("cpu")[0], 200_000)
    with pytest.raises(InputError, match="batch_size"):
        NativeVerifier(batch_size=0)
