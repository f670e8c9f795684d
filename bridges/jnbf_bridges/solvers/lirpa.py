"""auto_LiRPA's CROWN bounds on the units of a piecewise-linear graph, as the paper's MIP uses them."""

import threading
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from jnbf import Box, InputError
from jnbf.graph import Graph

WIDENING = 1e-9
"""auto_LiRPA does not bound its own rounding, so each bound is moved out by this share of its size."""


def require_auto_lirpa() -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):
            import auto_LiRPA
    except Exception as error:  # An old release fails in many ways beside a current torch.
        raise InputError(
            f"auto_LiRPA cannot be imported ({error}). Install it in this environment from "
            'https://github.com/Verified-Intelligence/auto_LiRPA, or keep mip_bounds = "native".'
        ) from error
    return auto_LiRPA


def lirpa_node_bounds(graph: Graph) -> Callable[[Box], list[Box]]:
    """A function from boxes as rows to bounds on every node's argument, like `jnbf.node_bounds`."""
    lirpa = require_auto_lirpa()
    import torch

    lock = threading.Lock()
    ends = np.cumsum([len(node.bias) for node in graph.nodes])[:-1]
    with warnings.catch_warnings(action="ignore"):
        example = torch.zeros(1, graph.input_size, dtype=torch.float64)
        model = lirpa.BoundedModule(
            _all_arguments(graph),
            example,
            bound_opts={"conv_mode": "matrix", "sparse_intermediate_bounds": False},
        )

    def node_bounds(boxes: Box) -> list[Box]:
        low, high = torch.tensor(boxes.lower), torch.tensor(boxes.upper)
        region = lirpa.BoundedTensor((low + high) / 2, lirpa.PerturbationLpNorm(x_L=low, x_U=high))
        with lock, torch.no_grad():
            lower, upper = (part.numpy() for part in model.compute_bounds(x=(region,), method="CROWN"))
        allowance = WIDENING * np.maximum(np.abs(lower), np.abs(upper))
        parts = zip(np.hsplit(lower - allowance, ends), np.hsplit(upper + allowance, ends), strict=True)
        return [Box(*part) for part in parts]

    return node_bounds


def _all_arguments(graph: Graph) -> Any:
    """A torch module whose output is the arguments of all the nodes, side by side."""
    import torch
    from torch.nn.functional import linear

    def ramp(argument: Any, sign: float, place: np.ndarray) -> Any:
        finite = np.isfinite(place)
        shift = np.where(finite, -sign * place, 0.0)
        return torch.relu(linear(argument, torch.tensor(np.diag(sign * finite)), torch.tensor(shift)))

    class Arguments(torch.nn.Module):
        def forward(self, points: Any) -> Any:
            values, arguments = [points], []
            for node in graph.nodes:
                operands = torch.cat([values[source] for source in node.sources], dim=1)
                argument = linear(operands, torch.tensor(node.weights), torch.tensor(node.bias))
                arguments.append(argument)
                if node.operation == "clip":
                    lower, upper = node.parameters
                    values.append(argument + ramp(argument, -1.0, lower) - ramp(argument, 1.0, upper))
                else:
                    values.append(
                        argument if node.operation == "identity" else getattr(torch, node.operation)(argument)
                    )
            return torch.cat(arguments, dim=1)

    return Arguments()
