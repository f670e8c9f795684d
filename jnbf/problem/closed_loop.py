"""A problem's loop in each form that is asked of it: closed, open, and as a function of its weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NoReturn, TypeVar

import jax
import numpy as np

from jnbf.errors import InputError
from jnbf.graph import Graph
from jnbf.graph.rounding import in_float32
from jnbf.precision import float64, is_traced
from jnbf.problem.loops import Flow, Map, Policy
from jnbf.problem.open_loop import OpenLoop
from jnbf.problem.plants import Plant, SampledFlow
from jnbf.problem.signature import Signature, Stages
from jnbf.problem.weights import CutNetwork, Weights
from jnbf.sets import Box

_TRACED_TOLERANCE, _MOST_TRACED_SUBSTEPS = 1e-9, 256

Value = TypeVar("Value")


class _Lazy(Generic[Value]):
    """A value that is traced when it is first needed, or when it is pickled."""

    def __init__(self, value: Value | Callable[[], Value]) -> None:
        self._value = value

    def get(self) -> Value:
        if callable(self._value):
            with jax.core.eval_context(), float64():  # The first need may be inside the caller's `jit`.
                self._value = self._value()
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        try:
            return {"_value": self.get()}
        except InputError as error:
            return {"_value": partial(_refuse, str(error))}


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The exact graphs of the closed loop, and what they were made from."""

    plant: Plant
    precision: str
    _open: _Lazy[OpenLoop]
    _network: _Lazy[tuple[Stages, CutNetwork]]
    limits: Box | None
    """Of the inputs, where a problem file states them."""
    _weights: Weights | None = None

    @classmethod
    def of(cls, loop: Map | Flow, signature: Signature, points: np.ndarray) -> "ClosedLoop":
        """`points` are samples, on which each function is held against its graph."""
        opened = _Lazy[OpenLoop](partial(_open_loop, loop, signature, points))
        plant: Plant
        has_graphs = any(isinstance(part, Graph) for part in vars(loop).values())
        if isinstance(loop, Map) and loop.controller is None:
            plant = signature.closed_map(loop, points)
            opened = _Lazy(OpenLoop(plant.graph, None))
        elif isinstance(loop, Map) and loop.precision == "real" and not has_graphs:
            # A function may change once its caller has it back, but those of a file cannot.
            if not isinstance(loop.controller, Policy):
                opened = _Lazy(_open_loop(loop, signature, points))
            plant = signature.closed_map(loop, points)
        else:
            opened = _Lazy(_open_loop(loop, signature, points))
            plant = opened.get().closed()
        if isinstance(plant, SampledFlow):
            most = _MOST_TRACED_SUBSTEPS // (8 if plant.switches else 1)
            plant = replace(plant, substeps=plant.substeps_for(points[:32], _TRACED_TOLERANCE, most))
        limits = loop.controller.limits if isinstance(loop.controller, Policy) else None
        network = _Lazy[tuple[Stages, CutNetwork]](partial(_cut, loop, signature, points, opened))
        return cls(plant, loop.precision, opened, network, limits)

    @property
    def open(self) -> OpenLoop:
        return self._open.get()

    @property
    def weights(self) -> Weights:
        weights = self._network.get()[1].weights if self._weights is None else self._weights
        return jax.tree.map(lambda array: array.copy(), weights)

    def with_weights(self, weights: Any) -> "ClosedLoop":
        stages, network = self._network.get()
        weights = network.checked(weights)
        opened = replace(self.open, controller=stages.around(network.graph(weights)), real_controller=None)
        if self.precision == "float32" and not is_traced(weights):
            opened = _rounded(opened, stages._replace(network=network.function(weights)))
        plant = opened.closed()
        if isinstance(plant, SampledFlow) and isinstance(self.plant, SampledFlow):
            plant = replace(plant, substeps=self.plant.substeps)
        return replace(self, plant=plant, _open=_Lazy(opened), _weights=weights)


def _open_loop(loop: Map | Flow, signature: Signature, points: np.ndarray) -> OpenLoop:
    opened = signature.open_loop(loop, points)
    if loop.precision == "real" or loop.controller is None:
        return opened
    return _rounded(opened, signature.stages(loop.controller, points))


def _rounded(opened: OpenLoop, stages: Stages) -> OpenLoop:
    controller = stages.around(in_float32(stages.network, stages.size))
    return replace(opened, controller=controller, real_controller=opened.controller)


def _cut(
    loop: Map | Flow, signature: Signature, points: np.ndarray, opened: _Lazy[OpenLoop]
) -> tuple[Stages, CutNetwork]:
    if loop.controller is None:
        _refuse("The problem has no controller of its own. Give it as jnbf.Map(step, controller=policy).")
    stages, known = signature.stages(loop.controller, points), opened.get()
    network = CutNetwork.of(stages.network, stages.size)
    graph = network.graph(network.weights)
    graphs = stages.around(graph), known.real_controller or known.controller
    now, before = (each.evaluate(points) for each in graphs if each)
    # A switch may be decided otherwise at a few points, by rounding.
    if np.isclose(now, before, rtol=1e-5, atol=1e-7, equal_nan=True).all(axis=1).mean() < 0.9:
        _refuse("The controller has changed since the problem was made. Make the problem again.")
    return stages._replace(network=graph), network


def _refuse(message: str) -> NoReturn:
    raise InputError(message)
