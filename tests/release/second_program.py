"""A user's program, written against the second release. It must run unchanged in every later one."""

import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jnbf
import jnbf_bridges
from jnbf_bridges import examples, plots

KEY = jax.random.key(0)
START = jnbf.Box([1, 0], [1.175, 0.2])


def pendulum(**asked):
    def derivative(x, u, w, p):
        return jnp.array([x[1], p[0] * jnp.sin(x[0]) + 8 * u[0] + w[0]])

    plant = jnbf.Flow(derivative, lambda x: -jnp.tanh(x[:1] + 0.5 * x[1:]), period=0.05)
    uncertain = {"disturbances": jnbf.Box([-0.01], [0.01]), "parameters": jnbf.Box([1.99], [2.01])}
    return jnbf.Problem(plant, initial=START, horizon=0.5, states=["theta", "omega"], **uncertain, **asked)


def tube(folder):
    late = jnbf.Region(jnbf.Box([1.1, -jnp.inf], [jnp.inf, jnp.inf]), during=(0.4, 0.5))
    problem = pendulum(safe=jnbf.Box([-0.3, -2], [1.3, 1]), unsafe=late, goal=jnbf.Box([0, -2], [1, 0]))
    assert (problem.is_flow, problem.period, problem.horizon, problem.steps) == (True, 0.05, 0.5, 10)
    assert (len(problem.safe), problem.parameters.size, problem.size) == (1, 1, 2)

    events = []
    result = jnbf.prove(problem, KEY, method="auto", on_event=events.append, timeout=300)
    assert (result.status, result.method, result.barrier) == ("certified", "tube", None)
    assert result.envelope.upper.shape == (11, 2)
    assert isinstance(events[-1], jnbf.Finished)
    assert isinstance(result.certificate, jnbf.Certificate)
    copy = jnbf.Tube.from_arrays(result.certificate.to_arrays(), problem)
    assert (len(copy.initial), copy.recurrent, copy.steps) == (1, (), 10)
    assert jnbf.check(problem, copy).status == "certified"

    boxes = jnbf.reach(problem, START, steps=2, substeps=2)
    following = problem.step(START.center, [0.0], [2.0])
    assert jnbf.Box(boxes.lower[1], boxes.upper[1]).contains(following)

    jnbf_bridges.save_result(result, folder / "python_flow")
    assert isinstance(jnbf_bridges.load_result(folder / "python_flow").certificate, jnbf.Tube)
    assert jnbf_bridges.check_folder(folder / "python_flow", timeout=300).status == "certified"
    ax = plots.plot_trajectories(result, state="omega", legend=False)
    plots.save_figure(ax.figure, folder / "omega.svg")


def witness():
    problem = pendulum(safe=jnbf.Box([0.9, -5], [2, 5]))
    trajectory = jnbf.falsify(problem, KEY, effort=0).trajectory
    assert trajectory.requirement == "the safe set"
    assert 0 < trajectory.time <= 0.5
    assert trajectory.final_state[0] < 0.9
    assert trajectory.parameters.shape == (1,)


def barrier(folder):
    problem = jnbf.Problem(
        lambda x: jnp.array([x[1], 0.25 * x[0]]),
        initial=jnbf.Box([0, 0], [0.5, 0.5]),
        safe=jnbf.Box([-3, -3], [3, 3]),
    )
    given = jnbf.Barrier.from_graph(jnbf.trace(lambda x: abs(x).sum(keepdims=True) - 1.5, 2), [[0.5]])
    given = replace(given, lookahead=2, domain=jnbf.Box([-2, -2], [2, 2]))
    result = jnbf.check(problem, given, verifier=jnbf.NativeVerifier(compile_after=1e9))
    assert (result.status, result.method, result.lookahead) == ("certified", "barrier", 2)
    assert result.domain.upper.tolist() == [2, 2]
    assert jnbf.check(problem, replace(given, lookahead=1)).status == "refuted"
    jnbf_bridges.save_result(result, folder / "python_barrier")


def files():
    assert "boat" in examples.names()
    problem = jnbf_bridges.load_problem(examples.path("double_integrator"))
    settings = jnbf.Settings(lookahead=2, domain="narrow", timeout=300)
    results = jnbf.sweep(problem, jax.random.split(KEY, 2), settings, method="tube")
    assert [result.method for result in results] == ["tube", "tube"]
    assert results[0].certificate.recurrent

    halving = jnbf.Problem(lambda x: x / 2, initial=jnbf.Box([0], [1]), safe=jnbf.Box([-1], [2]))
    slope = jax.grad(lambda top: jnbf.reach(halving, jnbf.Box(0 * top, top), 2).upper[-1, 0])(jnp.ones(1))
    assert np.allclose(slope, 0.25, atol=1e-4)


def main(folder):
    tube(folder)
    witness()
    barrier(folder)
    files()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
