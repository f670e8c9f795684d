"""The conditions on a barrier, written once for the loss, the attack, the cuts and the verifiers.

A `Requirement` is a kind of condition with the set on which it must hold. With a barrier it becomes a
`Condition`: a graph that must not be positive on a box. docs/guarantees.md has the induction.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.forbidden import exits_into_unsafe_sets, forbidden_sets, numbered
from jnbf.certificates.barrier.rest import apart, checked_rest, ways_out
from jnbf.certificates.barrier.sampled_loop import SampledLoop, sampled_loop
from jnbf.errors import InputError
from jnbf.graph import Graph, GraphBuilder, fuse
from jnbf.graph.nodes import STATIC
from jnbf.graph.operations import Numbers
from jnbf.problem import Problem, SampledFlow
from jnbf.sets import Box, Region
from jnbf.settings import MAX_LOOKAHEAD
from jnbf.verify.condition import Condition

Kind = Literal["initial", "unsafe", "decrease", "return"]
KINDS: tuple[Kind, ...] = ("initial", "unsafe", "decrease")
"""Those that every barrier has. `return` comes only with a box of rest."""

MAX_INPUTS = 2048
"""The most numbers in a point: the state, the parameters, and the disturbances of every step ahead."""
_ABOVE_ZERO = 2.0**-30
"""Among strict guards, B <= 0 is written B < this. Any positive value is sound."""


def residuals(kind: Kind, values: Numbers, comparison: Numbers) -> Numbers:
    """What must not be positive; for `unsafe`, what must be negative. It is linear in `values`.

    `values[..., j, :]` is B at the j-th of `Requirement.states`.
    """
    if kind == "initial":
        return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
    if kind == "unsafe":
        return -values[..., -1, :1]
    if kind == "return":
        return values[..., -1, :]
    return values[..., 1, :] - values[..., 0, :] @ comparison.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Requirement:
    """A kind of condition, on a region of points. `requirements` makes them. It is a pytree.

    A point is a state. Where later states matter, the parameters follow, and then each step's disturbances.
    """

    kind: Kind = field(metadata=STATIC)
    """`initial`, `unsafe`, `decrease`, or `return` for a step out of a box of rest."""
    size: int = field(metadata=STATIC)
    """The number of states."""
    region: Region
    """The points at which it must hold."""
    step: Graph | None = None
    """The plant, for a condition that reads B at later states."""
    strict_guards: bool = field(default=False, metadata=STATIC)
    """Whether the region's inequalities are strict."""
    steps: int = field(default=1, metadata=STATIC)
    """How many times it applies the plant."""
    parameters: int = field(default=0, metadata=STATIC)
    """How many of the plant's inputs, after the state, keep their values through those steps."""
    landing: Graph | None = None
    """Guards on the last state. It is asked only where they are all negative."""

    @property
    def is_exit(self) -> bool:
        """Whether it is about where a step out of the workspace lands."""
        return self.kind == "unsafe" and self.step is not None

    def states(self, points: Numbers) -> Numbers:
        """The states at which the condition reads B, stacked on the last axis but one.

        They are x and fᵏ(x) for `decrease`, and the first k states for `initial`. For `unsafe` they are x
        alone, or with a `step` x and f(x), of which the last counts.
        """
        now = points[..., None, : self.size]
        if self.step is None:
            return now
        is_numpy = isinstance(points, np.ndarray)
        path = (self._numpy_path if is_numpy else self._traced_path)(self.step, points)
        later = path[..., -1:, :] if self.kind == "decrease" else path
        return (np if is_numpy else jnp).concatenate([now, later], axis=-2)

    def _numpy_path(self, step: Graph, points: Numbers) -> Numbers:
        path = [points[..., : self.size]]
        for columns in self.held_columns():
            path.append(step.evaluate(np.concatenate([path[-1], points[..., columns]], axis=-1)))
        return np.stack(path[1:], axis=-2)

    def _traced_path(self, step: Graph, points: Numbers) -> Numbers:
        if self.steps == 1:
            return step(points)[..., None, :]

        def advance(states: jax.Array, held: jax.Array) -> tuple[jax.Array, jax.Array]:
            following = step(jnp.concatenate([states, held], axis=-1)).astype(states.dtype)
            return following, following

        held = jnp.moveaxis(points[..., self.held_columns()], -2, 0)
        return jnp.moveaxis(jax.lax.scan(advance, points[..., : self.size], held)[1], 0, -2)

    def held_columns(self) -> np.ndarray:
        """A row for each step: where in a point the parameters are, and that step's own disturbances."""
        first = self.size + self.parameters
        fresh = np.arange(first, self.region.box.size).reshape(self.steps, -1)
        return np.hstack([np.tile(np.arange(self.size, first), (self.steps, 1)), fresh])


def requirements(problem: Problem, lookahead: int = 1, domain: Box | None = None) -> dict[str, Requirement]:
    """What a barrier must meet on its domain. `barrier_conditions` adds those at the domain's edge.

    Args:
        problem: The loop, and what is asked of it.
        lookahead: The k of B(fᵏ(x)) <= A B(x).
        domain: The box on which the barrier is to hold. The default is the workspace.

    Returns:
        The requirements by name, with `decrease` last.

    Raises:
        InputError: The lookahead or the domain is not valid, or no barrier can settle this problem.
    """
    domain = checked_domain(problem, domain)
    return requirements_of(problem, sampled_loop(problem, domain), lookahead, domain)


def requirements_of(
    problem: Problem, loop: SampledLoop, lookahead: int, domain: Box
) -> dict[str, Requirement]:
    """`requirements`, for the loop on a domain that has been checked."""
    if cause := refusal(problem):
        raise InputError(cause)
    size, parameters = problem.size, problem.parameters
    _check_lookahead(lookahead, size + parameters.size, loop.fresh.size)

    def ahead(kind: Kind, start: Region, steps: int) -> Requirement:
        if not steps:
            return Requirement(kind, size, start)
        box = start.box.times(parameters).times(Box(*(np.tile(end, steps) for end in loop.fresh)))
        region = Region(box, _of_leading(start.graph, box.size))
        return Requirement(kind, size, region, loop.step, steps=steps, parameters=parameters.size)

    named = {
        numbered("initial", number): ahead("initial", part, int(lookahead) - 1)
        for number, part in enumerate(problem.initial, start=1)
    }
    for name, region, strict_guards in forbidden_sets(problem, domain, loop):
        # Two sets under one name would leave one of them unproved.
        while name in named:
            name += "_"
        named[name] = Requirement("unsafe", size, region, strict_guards=strict_guards)
    return named | {"decrease": ahead("decrease", Region(domain), int(lookahead))}


def with_rest(
    problem: Problem, named: dict[str, Requirement], domain: Box, rest: Box | None
) -> dict[str, Requirement]:
    """The requirements, where a step into a box of rest asks nothing of B, and one out of it asks B <= 0."""
    if rest is None:
        return named
    named = dict(named)
    decrease = replace(named.pop("decrease"), strict_guards=True)
    at_rest = Region(rest.times(Box(*(end[problem.size :] for end in decrease.region.box))))
    ways = list(ways_out(problem, domain, rest))
    for face, guards in ways:
        named[f"return_{face}"] = replace(decrease, kind="return", region=at_rest, landing=guards)
    return named | {f"decrease_{face}": replace(decrease, landing=guards) for face, guards in ways[::-1]}


def exit_requirements(problem: Problem, loop: SampledLoop, domain: Box) -> dict[str, Requirement]:
    """B₀ must be positive wherever a step out of the workspace lands in an unsafe set."""
    return {
        name: Requirement("unsafe", problem.size, region, loop.step, parameters=problem.parameters.size)
        for name, region, _ in exits_into_unsafe_sets(problem, domain, loop)
    }


def refusal(problem: Problem) -> str:
    """Why no barrier can certify this problem; empty if one may."""
    timed = {
        "a goal": bool(problem.goal),
        "a target": bool(problem.target),
        "a horizon": problem.steps is not None,
        "a window (`during`)": any(clause.region.during is not None for clause in problem.clauses),
    }
    for feature in (feature for feature, present in timed.items() if present):
        return f"A barrier holds for all time, but this problem has {feature}. Use `jnbf prove` (jnbf.prove)."
    if isinstance(problem.plant, SampledFlow) and problem.plant.switches:
        return "A barrier cannot take a flow that switches on its state. Use `jnbf prove` (jnbf.prove)."
    return ""


def checked_domain(problem: Problem, domain: Box | None) -> Box:
    """The domain in float64, or the workspace for None. It must be a finite box in the workspace."""
    if domain is None and not problem.has_workspace:
        raise InputError(
            "The problem has no workspace, so the barrier needs a domain: a box on which it holds."
        )
    domain = problem.workspace if domain is None else domain
    if not isinstance(domain, Box) or np.shape(domain.lower) != (problem.size,):
        raise InputError(
            f"The barrier's domain must be one Box, with a range for each of {problem.size} states."
        )
    domain, (floor, ceiling) = Box(*domain), problem.workspace
    if not domain.is_bounded:
        raise InputError("The barrier's domain must be finite.")
    for i in np.flatnonzero((domain.lower < floor) | (domain.upper > ceiling)):
        raise InputError(
            f"The barrier's domain reaches outside the workspace: its {problem.states[i]} is in "
            f"[{domain.lower[i]}, {domain.upper[i]}], the workspace's in [{floor[i]}, {ceiling[i]}]."
        )
    return domain


def _check_lookahead(lookahead: int, carried: int, fresh: int) -> None:
    if (
        not isinstance(lookahead, Integral)
        or isinstance(lookahead, bool)
        or not 1 <= lookahead <= MAX_LOOKAHEAD
    ):
        raise InputError(
            f"The lookahead must be a whole number from 1 to {MAX_LOOKAHEAD}, not {lookahead!r}."
        )
    if lookahead > 1 and carried + lookahead * fresh > MAX_INPUTS:
        raise InputError(
            f"A lookahead of {lookahead}, with {fresh} uncertain numbers at each step, gives a condition "
            f"more than {MAX_INPUTS:,} inputs. Use a shorter one."
        )


def _of_leading(graph: Graph | None, width: int) -> Graph | None:
    """A function of the state, as one of a longer point."""
    if graph is None or graph.input_size == width:
        return graph
    builder = GraphBuilder(width)
    builder.apply(graph, builder.linear({0: np.eye(graph.input_size, width)}))
    return builder.build()


def fused(requirement: Requirement) -> Requirement:
    """The same requirement, quicker to evaluate and to compile."""
    where, step = (None if g is None else fuse(g) for g in (requirement.region.graph, requirement.step))
    return replace(requirement, region=Region(requirement.region.box, where), step=step)


def comparison_flaw(barrier: Barrier) -> str:
    """Why the barrier's comparison matrix cannot be used; empty if it can."""
    comparison = np.asarray(barrier.comparison, np.float64)
    for row, column in np.argwhere(~(np.isfinite(comparison) & (comparison >= 0))):
        entry = f"A[{row}][{column}] is {comparison[row, column]}"
        return f"every entry of the comparison matrix must be finite and at least 0, but {entry}"
    return ""


def barrier_conditions(problem: Problem, barrier: Barrier, deadline: float = np.inf) -> list[Condition]:
    """The conditions that make a barrier a certificate, given that its comparison matrix is not negative.

    Args:
        problem: The loop, and what is asked of it.
        barrier: The candidate, with its lookahead and its domain.
        deadline: When to give up bounding a flow's remainder, on the clock of `time.monotonic`.

    Returns:
        One condition for each of `requirements`, with `decrease` last. Besides, `initial_in_domain` where
        the initial set's box is not in the domain, and `unsafe_next` for each unsafe set that reaches
        beyond the workspace, where a step out of it might land. With a box of rest, `decrease` is split by
        that box's faces, and there are conditions on the box: `rest_...` and `return_...`.

    Raises:
        InputError: The barrier does not fit the problem, or a flow could not be enclosed on its domain.
    """
    network, comparison = barrier.graph(), np.asarray(barrier.comparison, np.float64)
    if network.input_size != problem.size:
        raise InputError(
            f"The barrier takes {network.input_size} states, but the problem has {problem.size}."
        )
    if not network.output_size:
        raise InputError("A barrier needs at least one output.")
    if comparison.shape != (network.output_size,) * 2:
        raise InputError(
            f"The barrier has {network.output_size} outputs, but its comparison matrix is {comparison.shape}."
        )
    domain = checked_domain(problem, barrier.domain)
    loop = sampled_loop(problem, domain, deadline)
    *first, decrease = requirements_of(problem, loop, barrier.lookahead, domain).items()
    named = dict([*first, *exit_requirements(problem, loop, domain).items(), decrease])
    rest = None if barrier.rest is None else checked_rest(problem, domain, barrier.rest, barrier.lookahead)
    conditions = list(containment_conditions(problem, domain))
    for name, each in with_rest(problem, named, domain, rest).items():
        own: list[Condition | None] = [_condition(name, each, network, comparison, barrier.guarded)]
        if rest is not None and each.kind == "unsafe":
            own.append(apart(name, rest, each.region, each.strict_guards))
        conditions += [replace(c, input_names=_input_names(problem, loop, each)) for c in own if c]
    return conditions


def containment_conditions(problem: Problem, domain: Box) -> Iterator[Condition]:
    """That each part of the initial set is in the domain, for those whose boxes are not."""
    normals = np.vstack([-np.eye(problem.size), np.eye(problem.size)])
    offsets = np.append(domain.lower, -domain.upper)
    for number, part in enumerate(problem.initial, start=1):
        crossed = np.append(part.box.lower < domain.lower, part.box.upper > domain.upper)
        if crossed.any():
            builder = GraphBuilder(problem.size)
            where = [] if part.graph is None else [(builder.apply(part.graph, 0), part.graph.output_size)]
            guards = _finish(builder, {0: normals[crossed]}, offsets[crossed], where)
            name = f"{numbered('initial', number)}_in_domain"
            yield Condition(name, part.box, builder.build(), guards, input_names=problem.states)


def _condition(
    name: str, requirement: Requirement, network: Graph, comparison: np.ndarray, guarded: bool
) -> Condition:
    box, size, outputs = requirement.region.box, requirement.size, network.output_size
    builder = GraphBuilder(box.size)
    states = [0 if box.size == size else builder.linear({0: np.eye(size, box.size)})]
    if (step := requirement.step) is not None:
        for columns in requirement.held_columns():
            point = 0 if requirement.steps == 1 else _point(builder, states[-1], size, columns, box.size)
            states.append(builder.apply(step, point))
    read = [states[0], states[-1]] if requirement.kind == "decrease" else states
    values = [builder.apply(network, state) for state in read]
    # `residuals` is linear, so its values on unit vectors are its coefficients, with nothing rounded.
    units = np.eye(len(values) * outputs).reshape(-1, len(values), outputs)
    with np.errstate(invalid="ignore"):
        coefficients = residuals(requirement.kind, units, comparison).T
    terms = dict(zip(values, np.hsplit(coefficients, len(values)), strict=True))
    where = requirement.region.graph
    guards = [] if where is None else [(builder.apply(where, 0), where.output_size)]
    if (landing := requirement.landing) is not None:
        guards.append((builder.apply(landing, states[-1]), landing.output_size))
    if requirement.is_exit or (guarded and requirement.kind == "decrease"):
        # Only a step from where B <= 0 can be a trajectory's.
        start = values[0]
        if requirement.strict_guards:
            start = builder.linear({start: np.eye(outputs)}, -_ABOVE_ZERO)
        guards.append((start, outputs))
    count = _finish(builder, terms, np.zeros(len(coefficients)), guards)
    return Condition(
        name, box, builder.build(), count, requirement.kind == "unsafe", requirement.strict_guards
    )


def _point(builder: GraphBuilder, state: int, size: int, columns: np.ndarray, width: int) -> int:
    """The value `state`, followed by these entries of the input."""
    if not len(columns):
        return state
    held = np.zeros((size + len(columns), width))
    held[size + np.arange(len(columns)), columns] = 1
    return builder.linear({0: held, state: np.eye(len(held), size)})


def _finish(
    builder: GraphBuilder, terms: dict[int, np.ndarray], bias: np.ndarray, guards: list[tuple[int, int]]
) -> int:
    """Add the output: the rows that `terms` and `bias` give, and then the guards, whose number it returns.

    Each of `guards` is a value of the builder, with its length.
    """
    count, first = sum(size for _, size in guards), len(bias)
    terms = {value: np.pad(matrix, ((0, count), (0, 0))) for value, matrix in terms.items()}
    for value, size in guards:
        terms[value] = terms.get(value, 0) + np.eye(len(bias) + count, size, -first)
        first += size
    builder.linear(terms, np.pad(bias, (0, count)))
    return count


def _input_names(problem: Problem, loop: SampledLoop, requirement: Requirement) -> tuple[str, ...]:
    remainders = range(1, loop.fresh.size - problem.disturbances.size + 1)
    fresh = [*problem.disturbance_names, *(f"remainder_{i}" for i in remainders)]
    if requirement.steps > 1:
        fresh = [f"{name}_at_step_{step}" for step in range(requirement.steps) for name in fresh]
    names = (*problem.states, *problem.parameter_names, *fresh, "share_of_substep")
    return names[: requirement.region.box.size]
