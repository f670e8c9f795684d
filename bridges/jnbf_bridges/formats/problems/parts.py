"""From the tables of a problem file to its closed loop and its sets, as JAX functions."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError, suggest
from jnbf.graph import trace
from jnbf.problem.loops import Flow, Map, Policy
from jnbf.problem.signature import RESETS
from jnbf.sets import Box, Region
from jnbf_bridges.formats.files import located
from jnbf_bridges.formats.networks.arrays import ARRAY_SUFFIXES
from jnbf_bridges.formats.networks.network import Network
from jnbf_bridges.formats.problems.formulas import Formulas
from jnbf_bridges.formats.problems.linear_plant import MATRICES, affine_map, stored_matrices
from jnbf_bridges.formats.problems.schema import (
    RESERVED_NAMES,
    TIME_KEYS,
    TOP_KEYS,
    ControllerTable,
    NetworkTable,
    PlantTable,
    ProblemTables,
    SetTable,
    misplaced,
)
from jnbf_bridges.formats.problems.source import ModelReader
from jnbf_bridges.formats.problems.toml_text import STATE_AS_KEY

Vector = Any
Function = Callable[..., Vector]
"""Of the states, then the inputs, the disturbances and the parameters, as far as it reads any."""


class ProblemParts:
    """Checks what the tables say of each other while it builds each part."""

    def __init__(self, tables: ProblemTables, reader: ModelReader) -> None:
        self._tables = tables
        self._reader = reader
        self._states, self._inputs = tables.states, tables.inputs
        self._held = [*tables.disturbances, *tables.parameters]
        self._discrete = [state for state in self._states if state in (tables.next or {})]
        self._discrete = tables.plant.discrete if tables.plant else self._discrete
        self._observed: set[str] = set()
        _check_distinct([*self._states, *self._inputs, *self._held, *tables.constants, *tables.define])
        kinds: dict[str, Collection[str]] = {
            "a state": self._states,
            "an input": self._inputs,
            "a disturbance": tables.disturbances,
            "a parameter": tables.parameters,
        }
        variables = {name: kind for kind, names in kinds.items() for name in names}
        times = {key: getattr(tables, key) for key in TIME_KEYS if key not in (*variables, *tables.define)}
        constants = {key: time for key, time in times.items() if time is not None} | tables.constants
        self._formulas = Formulas(variables, constants, tables.define)

    def workspace(self) -> Box | None:
        if self._tables.workspace is None:
            return None
        with located("[workspace]"):
            _check_keys(self._tables.workspace, self._states, "state", complete=True)
        return box_of(self._tables.workspace, self._states)

    def loop(self) -> Map | Flow:
        tables, table = self._tables, self._tables.controller
        if table is None and self._inputs:
            raise InputError("inputs: There is no [controller] to compute them.")
        controller = self._controller(table) if table else None
        (plant, update), precision = self._plant(), table.precision if table else "real"
        sampled = table is None or table.sampled
        if tables.flow is None and not (tables.plant and tables.plant.continuous):
            if not sampled:
                raise InputError("[controller] sampled: Only a [flow] can have continuous feedback.")
            return Map(plant, controller, precision=precision)
        if tables.period is None:
            raise InputError(
                "period: A flow needs it: the seconds between two samples of the controller. "
                "It goes at the top of the file, above the first table"
                f"{', and not under [constants]' if 'period' in tables.constants else ''}."
            )
        options: dict[str, Any] = {"discrete": self._discrete, "update": update, "sampled": sampled}
        return Flow(plant, controller, tables.period, precision=precision, **options)

    def locate(self, refusal: InputError) -> None:
        """Raise a refusal of the whole closed loop again with its key, if one expression is to blame."""
        names = self._states + self._inputs + self._held
        for key in ("flow", "next"):
            for state, text in (getattr(self._tables, key) or {}).items():
                alone = self._formulas.function([self._formulas.parse_again(text)], names)
                try:
                    trace(alone, len(names), smooth=key == "flow")
                except InputError as error:
                    if str(error) == str(refusal):
                        with located(f"[{key}] {state}"):
                            raise refusal from None

    def region(self, table: SetTable, role: str, place: str) -> Region:
        ranges = table.ranges
        during = None if "during" in self._states else ranges.pop("during", None)
        if during is not None and role in ("initial", "goal", "target"):
            raise InputError(f"{place} during: It has a meaning only in [safe] and [unsafe].")
        with located(place):
            if role in ("safe", "goal", "target") and not (ranges or table.where or table.where_file):
                raise InputError("It has no range and no `where`, so it would ask nothing.")
            _check_keys(ranges, self._states, "state", others=["where", "during"])
        for name, ends in ranges.items() if self._tables.workspace else ():
            with located(f"{place} {name}"):
                _check_against_workspace(ends, (self._tables.workspace or {})[name], role == "initial")
        conditions = []
        if table.where:
            with located(f"{place} where"):
                sides = [
                    side
                    for text in table.where
                    for side in self._formulas.parse_inequalities(text, self._states)
                ]
            conditions.append(self._formulas.function(sides, self._states))
        if table.where_file is not None:
            with located(f"{place} where_file"):
                file = NetworkTable(file=table.where_file)
                conditions.append(self._network(file, self._states, None).function)

        def where(x: Vector) -> jax.Array:
            return _joined([condition(x) for condition in conditions])

        return Region(box_of(ranges, self._states), where if conditions else None, during and tuple(during))

    def _controller(self, table: ControllerTable) -> Policy:
        if not self._inputs:
            raise InputError("inputs: Name the controller's outputs, in order, at the top of the file.")
        with located("[controller] observe"):
            observe, observations = self._observer(table.observe)
        with located("[controller] limits"):
            _check_keys(table.limits, self._inputs, "input")
        saturation = box_of(table.limits, self._inputs)
        with located("[controller] file"):
            network = self._network(table, observations, self._inputs)

        def saturate(u: Vector) -> Vector:
            return jnp.clip(u, saturation.lower, saturation.upper) if table.limits else u

        return Policy(
            observe, network.function, saturate, len(self._inputs), saturation if table.limits else None
        )

    def _observer(self, texts: list[str] | str | None) -> tuple[Function, Sequence[str]]:
        """What the network is fed, and a name for each entry."""
        visible = self._states + self._held
        if texts is None:
            return lambda x, *held: x, self._states
        if isinstance(texts, str):
            self._observed = set(visible)
            return lambda *vectors: _joined(vectors), visible
        expressions = [self._formulas.parse(text, visible) for text in texts]
        self._observed = self._formulas.variables_read(expressions)
        return self._formulas.function(expressions, visible), texts

    def _plant(self) -> tuple[Function, Function | None]:
        """The next state or the derivative, and the update of a flow's discrete states."""
        tables, names = self._tables, self._states + self._inputs + self._held
        given = [f"[{key}]" for key in ("next", "flow", "plant") if getattr(tables, key) is not None]
        if not given or (tables.plant is not None and len(given) > 1):
            found = f" The file has {' and '.join(given)}." if given else ""
            raise InputError(
                f"The dynamics must be in exactly one of [next] and [plant], or else in [flow].{found}"
            )
        if tables.plant is not None:
            return self._plant_of(tables.plant, names), self._update_of(tables.plant, names)
        if tables.flow is None or tables.next is None:
            return self._equations(given[0], tables.next or tables.flow or {}, complete=True), None
        rates, update = self._equations("[flow]", tables.flow), self._equations("[next]", tables.next)
        for state in self._states:
            if state in tables.flow and state in tables.next:
                raise InputError(f"The state '{state}' is in both [flow] and [next]. {RESETS}")
            if state not in tables.flow and state not in tables.next:
                raise InputError(f"The state '{state}' is in neither [flow] nor [next].")
        if not tables.flow:
            raise InputError("[flow]: It is empty. Remove it if every state is in [next].")
        return rates, update if tables.next else None

    def _equations(self, table: str, formulas: Mapping[str, str], *, complete: bool = False) -> Function:
        names, expressions = self._states + self._inputs + self._held, []
        with located(table):
            _check_keys(formulas, self._states, "state", complete=complete)
        for state in (state for state in self._states if state in formulas):
            with located(f"{table} {state}"):
                expressions.append(self._formulas.parse(formulas[state], names))
        return self._formulas.function(expressions, names)

    def _plant_of(self, table: PlantTable, names: Sequence[str]) -> Function:
        matrices = table.model_dump(include=set(MATRICES))
        if table.file is not None:
            with located("[plant] file"):
                if table.model_fields_set.intersection(MATRICES):
                    raise InputError("Give either a file or matrices, not both.")
                has_arrays = table.file.lower().endswith(ARRAY_SUFFIXES)
                arrays = self._reader.read_arrays(table.file) if has_arrays else {}
                if "A" not in arrays:
                    network = self._network(table, names, self._states)
                    return lambda *vectors: network.function(_joined(vectors))
                matrices = stored_matrices(arrays, len(self._states))
        for key in sorted(table.model_fields_set & {"activation", "output"}):
            raise InputError(f"[plant] {key}: It has a meaning only beside the `file` of a network.")
        return self._linear_plant(matrices)

    def _update_of(self, table: PlantTable, names: Sequence[str]) -> Function | None:
        if not (table.discrete or table.update_file):
            return None
        if not (table.discrete and table.update_file and table.continuous):
            raise InputError("[plant]: `discrete` and `update_file` go together, and with continuous = true.")
        with located("[plant] update_file"):
            network = self._network(NetworkTable(file=table.update_file), names, table.discrete)
        return lambda *vectors: network.function(_joined(vectors))

    def _linear_plant(self, matrices: Mapping[str, Any]) -> Function:
        disturbances = list(self._tables.disturbances)
        weights, offset = affine_map(matrices, self._states, self._inputs, disturbances)
        for name in (name for name in self._held if name not in self._observed):
            if name not in disturbances:
                raise InputError(
                    f"[parameters] {name}: It enters neither the plant nor `observe`. "
                    "Write the dynamics as expressions, in [next] or [flow]."
                )
            if matrices.get("E") is None:
                raise InputError(
                    f"[disturbances] {name}: It enters neither the plant nor `observe`. "
                    "Give [plant] a matrix E, with a column for each disturbance."
                )
        count = 1 + bool(self._inputs) + bool(disturbances and matrices.get("E") is not None)
        return lambda *vectors: jnp.matmul(weights, _joined(vectors[:count])) + offset

    def _network(self, table: NetworkTable, inputs: Sequence[str], outputs: Sequence[str] | None) -> Network:
        name = table.file or ""
        network = self._reader.read(
            name, len(inputs), len(outputs) if outputs else None, table.activation, table.output
        )
        for size, names, fact in (
            (network.input_size, inputs, f"takes {network.input_size} inputs"),
            (network.output_size, outputs, f"gives {network.output_size} outputs"),
        ):
            if names is not None and size != len(names):
                batched = outputs and network.input_size * len(outputs) == network.output_size * len(inputs)
                raise InputError(
                    f"'{name}' has the wrong width: it {fact}, but the problem has {len(names)} for it: "
                    f"{', '.join(names)}.{' If it takes a batch, export it for one row.' if batched else ''}"
                )
        return network


def box_of(ranges: Mapping[str, Sequence[float]], names: Sequence[str]) -> Box:
    """A name with no range is unbounded."""
    ends = np.array([ranges.get(name, (-np.inf, np.inf)) for name in names], np.float64)
    return Box(ends[:, 0], ends[:, 1])


def _check_distinct(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if name in RESERVED_NAMES:
            raise InputError(f"The name '{name}' is built in. Choose another.")
        if count > 1:
            raise InputError(
                f"The name '{name}' is used twice among the states, inputs, disturbances, parameters, "
                "constants and definitions."
            )


def _check_keys(
    keys: Collection[str],
    names: Sequence[str],
    kind: str,
    *,
    complete: bool = False,
    others: Sequence[str] = (),
) -> None:
    for key in keys:
        if key not in names:
            is_decorated = kind == "state" and re.sub(r"^d_?|_?(dot|next|new|plus)$", "", key) in names
            advice = STATE_AS_KEY if is_decorated and not others else suggest(key, [*names, *others])
            advice = misplaced(key) if key in TOP_KEYS else advice
            raise InputError(f"Unknown {kind} '{key}'. {advice}")
    if complete and (missing := [name for name in names if name not in keys]):
        raise InputError(f"The {kind} '{missing[0]}' is missing.")


def _check_against_workspace(ends: list[float], workspace: list[float], inside: bool) -> None:
    if inside and any(np.isfinite(end) and not workspace[0] <= end <= workspace[1] for end in ends):
        raise InputError(f"{ends} reaches outside the workspace, {workspace}.")
    if ends[0] > workspace[1] or ends[1] < workspace[0]:
        raise InputError(f"{ends} lies outside the workspace, {workspace}.")


def _joined(vectors: Sequence[Vector]) -> Vector:
    return vectors[0] if len(vectors) == 1 else jnp.concatenate(vectors)
