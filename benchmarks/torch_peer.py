"""jnbf's training and attack, written as one would in eager PyTorch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import jnbf
from jnbf.certificates.barrier.conditions import KINDS
from jnbf.methods.barrier.learn.attack import _FIRST_STEPS, _SHRINKAGE


def _tensor(array: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(array, np.float32))


class TorchBarrier(torch.nn.Module):
    """A copy of a ReLU barrier. It takes states that are already scaled to the workspace."""

    def __init__(self, barrier: jnbf.Barrier) -> None:
        super().__init__()
        modules: list[torch.nn.Module] = []
        for kernel, bias in [*barrier.basis.layers(barrier.parameters), (barrier.weights.T, barrier.bias)]:
            dense = torch.nn.Linear(*kernel.shape)
            dense.weight.data, dense.bias.data = _tensor(kernel).T.contiguous(), _tensor(bias)
            modules += [dense, torch.nn.ReLU()]
        self.network = torch.nn.Sequential(*modules[:-1])
        self.comparison = torch.nn.Parameter(_tensor(barrier.comparison))
        self.center, self.scale = _tensor(barrier.center), _tensor(barrier.scale)

    def scaled(self, states: torch.Tensor) -> torch.Tensor:
        return (states - self.center) * self.scale

    def risk(self, batch: list[torch.Tensor], pace: float, settings: jnbf.Settings) -> torch.Tensor:
        """As `jnbf.risk`, with one pass through the network."""
        initial, unsafe, pairs = batch
        parts = [initial[:, 0], unsafe[:, 0], pairs[:, 0], pairs[:, 1]]
        inside, outside, now, following = self.network(torch.cat(parts)).split([len(part) for part in parts])
        residuals = [inside, -outside[:, :1], (following - now @ self.comparison.T) / pace]
        loss = sum(torch.relu(residual + settings.margin).sum(dim=1).mean() for residual in residuals)
        if settings.sparsity:
            loss = loss + settings.sparsity * sum(dense.weight.abs().sum() for dense in self.network[::2])
        return loss

    def pools(self, samples: jnbf.Samples) -> list[torch.Tensor]:
        return [self.scaled(_tensor(getattr(samples, kind))) for kind in KINDS]


def risk(barrier: jnbf.Barrier, samples: jnbf.Samples, settings: jnbf.Settings) -> float:
    model = TorchBarrier(barrier)
    return model.risk(model.pools(samples), float(samples.pace), settings).item()


def trainer(barrier: jnbf.Barrier, samples: jnbf.Samples, settings: jnbf.Settings) -> Callable[[], None]:
    """A function that takes `settings.steps` steps of Adam, projected on to A >= 0."""
    model = TorchBarrier(barrier)
    pools, pace = model.pools(samples), float(samples.pace)
    sizes = [settings.batch_size // 2, settings.batch_size // 2, settings.batch_size]
    optimiser = torch.optim.Adam(model.parameters(), settings.learning_rate)

    def train() -> None:
        for step in range(settings.steps):
            batch = [
                pool.narrow(0, step * size % (len(pool) - size + 1), size)
                for pool, size in zip(pools, sizes, strict=True)
            ]
            optimiser.zero_grad()
            model.risk(batch, pace, settings).backward()
            optimiser.step()
            model.comparison.data.clamp_(min=0)

    return train


def attacker(
    problem: jnbf.Problem, barrier: jnbf.Barrier, starts: np.ndarray, steps: int
) -> Callable[[], np.ndarray]:
    """A function that attacks the decrease condition as `jnbf.attack` does, for the worst residuals."""
    model, plant = TorchBarrier(barrier).requires_grad_(False), _plant(problem.dynamics)
    lower, upper = map(_tensor, problem.workspace)
    first_stride = _tensor(np.resize(_FIRST_STEPS, (len(starts), 1)) * problem.workspace.radius)

    def attack() -> np.ndarray:
        points = _tensor(starts)
        worst_points, worst = points, torch.full((len(points),), -torch.inf)
        for step in range(steps + 1):
            points.requires_grad_()
            now, following = model.network(model.scaled(torch.stack([points, plant(points)])))
            found = (following - now @ model.comparison.T).amax(dim=1)
            (gradient,) = torch.autograd.grad(found.sum(), points)
            with torch.no_grad():
                worst_points = torch.where((found > worst)[:, None], points, worst_points)
                worst = torch.maximum(found, worst)
                stride = first_stride * _SHRINKAGE ** (step / steps)
                points = torch.clamp(points + stride * gradient.sign(), lower, upper)
        return worst.numpy()

    return attack


def _plant(graph: jnbf.Graph) -> Callable[[torch.Tensor], torch.Tensor]:
    operations = {"identity": lambda argument: argument, "relu": torch.relu, "clip": torch.clamp}
    layers = [
        (operations[node.operation], node.sources, *map(_tensor, (node.weights, node.bias, *node.parameters)))
        for node in graph.nodes
    ]

    def step(states: torch.Tensor) -> torch.Tensor:
        values = [states]
        for operation, sources, weights, bias, *limits in layers:
            operands = torch.cat([values[i] for i in sources], dim=1) if sources[1:] else values[sources[0]]
            values.append(operation(torch.nn.functional.linear(operands, weights, bias), *limits))
        return values[-1]

    return step


def on_threads(count: int) -> None:
    torch.set_num_threads(count)
