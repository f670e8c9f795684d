"""Sets widened by what a step may move their states. The coordinates after the states are held."""

from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.zonotope import Zonotope


def shifted_box(sets: Zonotope, down: Numbers, up: Numbers) -> Pair:
    """The states' box, with `down` and `up` added to its ends."""
    lower, upper = sets.lower[:, : up.shape[-1]], sets.upper[:, : up.shape[-1]]
    return (
        lower + down - (2 * EPSILON * abs(lower) + sets.rounding * abs(down) + UNDERFLOW),
        upper + up + (2 * EPSILON * abs(upper) + sets.rounding * abs(up) + UNDERFLOW),
    )


def with_held(sets: Zonotope, lower: Numbers, upper: Numbers) -> Pair:
    """A box of states, followed by the box of what the sets hold."""
    return (
        sets.xp.concatenate([lower, sets.lower[:, lower.shape[-1] :]], axis=-1),
        sets.xp.concatenate([upper, sets.upper[:, upper.shape[-1] :]], axis=-1),
    )


def trial_box(sets: Zonotope, down: Numbers, up: Numbers) -> Pair:
    return with_held(sets, *shifted_box(sets, down, up))


def swept(sets: Zonotope, down: Numbers, up: Numbers, box: Pair) -> Zonotope:
    """A neighbourhood of the sets with each point moved by anything in [down, up], within a box."""
    xp, held = sets.xp, sets.xp.zeros_like(sets.center[:, up.shape[-1] :])
    shift, width = (xp.concatenate([part / 2, held], axis=-1) for part in (down + up, up - down + UNDERFLOW))
    center = sets.center + shift
    slack = (sets.slack + width) * (1 + sets.rounding) + 2 * EPSILON * (abs(center) + abs(shift))
    return sets._replace(center=center, slack=slack, lower=box[0], upper=box[1])
