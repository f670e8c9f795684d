"""One round of training on `ground_robot` gives each seed a barrier. Those that violate a condition go to
`jnbf.fine_tune` with each learner, for at most 40 iterations. `newton` and `cvxpy` both query the analytic
center; `jaxopt` queries the feasible last layer nearest to the trained one. The set starts either from cuts
at training samples, which is the default, or from the counterexamples alone, as in the paper. Iterations
are compared on the barriers that every learner repaired."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

import jax

import jnbf
from benchmarks.section import NotMeasured, Options, Row, Section, duration, problem_named, timed, tool
from jnbf_bridges.options import CHOICES
from jnbf_bridges.solvers.learners import make_learner

STARTS: dict[str, dict[str, int]] = {"samples": {}, "counterexamples": {"sample_cuts": 0}}


def measure(start: str, options: Options) -> Iterator[Row]:
    problem, cap = problem_named("ground_robot", options.controllers), options.cap or 15
    settings = jnbf.Settings.for_problem(problem, timeout=cap, fine_tune_steps=40, **STARTS[start])
    learners = {}
    for name in CHOICES["learner"]:
        try:
            learners[name] = tool(partial(make_learner, name), name)
        except NotMeasured as error:
            yield {"note": str(error)}
    for seed in range(options.seeds or 8):
        key = jax.random.key(seed)
        barrier = jnbf.certify(problem, key, max_rounds=1, fine_tune=False, falsify=False).barrier
        for name, learner in learners.items():
            seconds, tuned = timed(partial(jnbf.fine_tune, problem, barrier, key, settings, learner=learner))
            row = {"seed": seed, "cap": cap, "learner": name, "seconds": seconds}
            yield row | {"status": tuned.status, "steps": tuned.steps}


def lines(start: str, rows: list[Row]) -> list[list[Any]]:
    seeds = {row["seed"] for row in rows}
    flawed = {row["seed"] for row in rows if row["steps"]}
    repaired = flawed - {row["seed"] for row in rows if row["status"] != "certified"}
    table = []
    for learner in dict.fromkeys(row["learner"] for row in rows):
        own = [row for row in rows if row["learner"] == learner and row["seed"] in flawed]
        endings = ", ".join(
            f"{count} {status}" for status, count in Counter(r["status"] for r in own).items()
        )
        compared = [row for row in own if row["seed"] in repaired]
        steps = " ".join(str(row["steps"]) for row in compared)
        time = duration(median(row["seconds"] for row in compared)) if compared else "–"
        cap = duration(rows[0]["cap"])
        table.append([start, learner, cap, f"{len(flawed)} of {len(seeds)}", endings, steps or "–", time])
    return table


SECTION = Section(
    __doc__,
    ["First cuts from", "Learner", "Cap", "Seeds to repair", "Endings", "Iterations by seed", "Median time"],
    {start: partial(measure, start) for start in STARTS},
    lines,
)
