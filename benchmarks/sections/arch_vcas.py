"""ARCH-COMP's eight VCAS instances, by `jnbf.prove` in one process. Nine networks advise, one for each last
advisory, for ten steps from four rates of descent. The pilot takes the *middle* of the accelerations that an
advisory allows, or the *worst*: the lowest, since the intruder is below. The rate is normalised as the
competition's specification says, which is not as the networks' files do. The time was measured beside other
work, and includes any compilation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jnbf
from benchmarks.section import Groups, NotMeasured, Options, Row, Section, duration
from benchmarks.tubes import call_row, settled, verdict
from jnbf_bridges import read_nnet

_CAP, _GRAVITY = 90, 32.2
ACCELERATIONS = {
    "middle": _GRAVITY / 24 * np.array([0, -7, 7, -7, 7, -8, 8, -8, 8]),
    "worst": _GRAVITY / 24 * np.array([-3, -8, 6, -8, 6, -8, 8, -8, 8]),
}
_SENSES = np.array([0.0, -1, 1, -1, 1, -1, 1, -1, 1])
_LEAST_RATES = np.array([1, 0, 0, 1500, 1500, 1500, 1500, 2500, 2500]) / 60
"""A rate complies if it is at least this in the advisory's sense. None complies with the first."""


def problem_of(pilot: str, descent: float, options: Options) -> jnbf.Problem:
    files = (options.controllers / f"arch_vcas/VertCAS_noResp_pra0{k}_v9_20HU_200.nnet" for k in range(1, 10))
    try:
        networks = [read_nnet(file).function for file in files]
    except jnbf.InputError as error:
        raise NotMeasured(f"its controller could not be read: {error}") from error

    def index(advisory: jax.Array) -> jax.Array:
        return jnp.round(jnp.clip(advisory, 0, 8)).astype(int)

    def advise(x: jax.Array) -> jax.Array:
        seen = x[:3] * np.array([1, 200 / 5000, 1])
        return jnp.array([jnp.argmax(network(seen)) for network in networks])[index(x[3])][None] * 1.0

    def step(x: jax.Array, u: jax.Array) -> jax.Array:
        (height, rate, time, last), advisory = x, index(u[0])
        complies = jnp.asarray(_SENSES * rate >= _LEAST_RATES)[advisory] & (advisory == index(last))
        acceleration = jnp.where(complies, 0.0, jnp.asarray(ACCELERATIONS[pilot])[advisory])
        return jnp.array([height - rate - acceleration / 2, rate + acceleration, time - 1, u[0]])

    free = np.full(3, np.inf)
    return jnbf.Problem(
        jnbf.Map(step, controller=advise),
        initial=jnbf.Box([-133, -descent, 25, 0], [-129, -descent, 25, 0]),
        unsafe=jnbf.Box([-100, *-free], [100, *free]),
        horizon=10,
    )


def measure(pilot: str, descent: float, options: Options) -> Iterator[Row]:
    yield call_row(problem_of(pilot, descent, options), 0, options.cap or _CAP)


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    return [[f"`{name}`", verdict(rows[0]), duration(rows[0]["seconds"])]]


def headline(groups: Groups) -> tuple[str, str]:
    return "[ARCH-COMP's VCAS instances](#arch-comps-vcas)", settled(groups)


SECTION = Section(
    __doc__,
    ["Pilot, and descent in ft/s", "Verdict", "Search"],
    {
        f"{pilot}_{descent}": partial(measure, pilot, descent)
        for pilot in ACCELERATIONS
        for descent in (19.5, 22.5, 25.5, 28.5)
    },
    lines,
    headline,
)
