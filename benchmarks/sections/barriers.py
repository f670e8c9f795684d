"""`jnbf.certify` with the default settings. Only the paper's two systems name their networks' sizes, and the
tanh pendulum its activation. Seeds run one after another in one process, so only the first to need a stage
pays for compiling it. The times are those of the runs that were certified.

`pvtol` is a planar aircraft of six states that must stay in its workspace. `saturated_pendulum` is
Gymnasium's, under a PD law whose torque limit puts two saddles in the workspace. `forever/pendulum` is a
differential equation, and `chain_N` is the chain of masses with N states."""

import time
from collections.abc import Iterator
from functools import partial
from statistics import median, median_low
from typing import Any

import jax

import jnbf
from benchmarks.mass_chain import mass_chain
from benchmarks.problems import PROBLEMS
from benchmarks.section import Groups, Options, Row, Section, duration, file_beside, problem_named, timed
from jnbf_bridges import load_problem

TWO_STATE_SAFE = [
    "pendulum",
    "duffing",
    "ground_robot",
    "shear",
    "noisy_double_integrator",
    "pendulum_stay",
    "pendulum_tanh",
    "pendulum_disc",
    "pendulum_milliradians",
]
BUDGETS = {
    **dict.fromkeys(["double_integrator", "quadrotor", *TWO_STATE_SAFE], (8, 60)),
    "saturated_pendulum": (4, 120),
    "forever/pendulum": (4, 60),
    "quadrotor_wall": (8, 180),
    "pvtol": (4, 300),
    "chain_4": (3, 60),
    "chain_12": (4, 600),
    "quadrotor_avoid": (1, 120),
}
"""Seeds, and the cap in seconds."""


def _problem(name: str, options: Options) -> jnbf.Problem:
    if name in PROBLEMS:
        return problem_named(name, options.controllers)
    if name.startswith("chain_"):
        return mass_chain(int(name.removeprefix("chain_")))
    return load_problem(file_beside(options, f"problems/{name}"))


def measure(name: str, options: Options) -> Iterator[Row]:
    (seeds, cap), problem = BUDGETS[name], _problem(name, options)
    cap = options.cap or cap
    for seed in range(options.seeds or seeds):
        seconds, result = timed(
            partial(jnbf.certify, problem, jax.random.key(seed), timeout=cap), time.process_time
        )
        yield {
            "seed": seed,
            "cap": cap,
            "status": result.status,
            "cpu_seconds": seconds,
            "rounds": result.rounds,
            "lookahead": result.lookahead,
            "fine_tuning_steps": result.fine_tuning_steps,
        }


def _times(rows: list[Row]) -> list[float]:
    return [row["cpu_seconds"] for row in rows if row["status"] == "certified"]


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    times = _times(rows)
    return [
        [
            f"`{name}`",
            duration(rows[0]["cap"]),
            f"{len(times)} of {len(rows)}",
            f"{duration(median(times))} / {duration(max(times))}" if times else "–",
            f"{median(row['rounds'] for row in rows):g}",
            median_low(row["lookahead"] or 1 for row in rows),
            sum(row["fine_tuning_steps"] > 0 for row in rows),
        ]
    ]


def headline(groups: Groups) -> tuple[str, str]:
    reliable = [rows for rows in groups.values() if len(_times(rows)) == len(rows)]
    longest = duration(max((max(_times(rows)) for rows in reliable), default=0))
    return (
        "[Do neural barriers need tuning?](#neural-barriers)",
        f"With none, {len(reliable)} of {len(groups)} loops are certified on every seed, "
        f"within {longest} of CPU time.",
    )


SECTION = Section(
    __doc__,
    [
        "Problem",
        "Cap",
        "Certified",
        "CPU time, median / longest",
        "Median rounds",
        "Lookahead",
        "Seeds that fine-tuned",
    ],
    {name: partial(measure, name) for name in BUDGETS},
    lines,
    headline,
)
