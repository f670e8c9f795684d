"""Algorithm 2 by `jnbf.BarrierLearning`, with the paper's network sizes, the default samples and loss, A
starting at 0.75 I, and `adapt` off: every round trains for the given steps, and every failed candidate is
fine-tuned. A failed fine-tuning changes no later round, so the two modes of a seed share their training, and
differ only by what fine-tuning costs and saves. A run succeeds if it has a certificate within the cap, in CPU
time without compiling. The native verifier stops at 20,000 boxes. Intervals are Wilson's, at 95%. *Only with*
and *only without* count the seeds on which the modes differ, and p is the two-sided sign test on them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

import jnbf
from benchmarks.section import Groups, Options, Row, Section, duration, problem_named, timed

DESIGNS = {
    "double_integrator": (50, 2.0, (50, 100, 150, 200, 400, 1500)),
    "quadrotor": (12, 10.0, (100, 200, 400, 1500)),
}
"""Seeds, the cap in CPU seconds, and the training steps of a round."""
_MODES = {"with": "#0072B2", "without": "#D55E00"}


def paired_run(algorithm: jnbf.BarrierLearning, seed: int, cap: float) -> Row:
    """The CPU time to a certificate in each mode, or None; and how each fine-tuning began and ended."""
    shared, state = timed(lambda: algorithm.init(jax.random.key(seed)), time.process_time)
    row: Row = {"with": None, "without": None, "tunings": []}
    tuning_seconds = 0.0
    while shared < cap and row["without"] is None:
        seconds, (state, outcome) = timed(partial(algorithm.step, state), time.process_time)
        shared += seconds
        is_open = row["with"] is None and shared + tuning_seconds < cap
        if outcome.certificate is not None:
            row["without"], row["with"] = shared, row["with"] or shared + tuning_seconds
        elif is_open and outcome.trained.counterexamples:
            seconds, tuning = timed(partial(algorithm.fine_tune, state, outcome.trained), time.process_time)
            tuning_seconds += seconds
            row["with"] = shared + tuning_seconds if tuning.status == "certified" else None
            row["tunings"].append(
                [round(outcome.trained.violated_share, 4), tuning.status, round(seconds, 2)]
            )
    return row | {mode: row[mode] and round(row[mode], 3) for mode in _MODES}


def measure(name: str, options: Options) -> Iterator[Row]:
    (seeds, cap, budgets), problem = DESIGNS[name], problem_named(name, options.controllers)
    cap, verifier = options.cap or cap, jnbf.NativeVerifier(max_boxes=20_000)
    settings = jnbf.Settings.for_problem(problem, adapt=False, fine_tune=False, comparison_start=0.75)
    algorithms = {
        steps: jnbf.BarrierLearning(problem, settings.replace(steps=steps), verifier=verifier)
        for steps in budgets
    }
    for seed in range(options.seeds or seeds):
        for steps, algorithm in algorithms.items():
            # A run that had to compile is made again, and repeats exactly.
            compilations = [True]
            while compilations:
                with _noting_compilations() as compilations:
                    row = paired_run(algorithm, seed, cap)
            yield {"seed": seed, "steps": steps, "cap": cap, **row}


@contextmanager
def _noting_compilations() -> Iterator[list[Any]]:
    seen: list[Any] = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _by_budget(rows: list[Row]) -> Iterator[tuple[int, list[Row], dict[str, np.ndarray]]]:
    """Each budget with its rows, and for each mode which of them succeeded."""
    for steps in sorted({row["steps"] for row in rows}):
        own = [row for row in rows if row["steps"] == steps]
        yield steps, own, {mode: np.array([(r[mode] or np.inf) <= r["cap"] for r in own]) for mode in _MODES}


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    table = []
    for steps, own, solved in _by_budget(rows):
        gains, losses = (solved["with"] > solved["without"]).sum(), (solved["with"] < solved["without"]).sum()
        p = f"{binomtest(gains, gains + losses).pvalue:.1g}" if gains + losses else "–"
        medians = [np.median([row[mode] or np.inf for row in own]) for mode in _MODES]
        times = " / ".join(duration(each) if each <= own[0]["cap"] else "over the cap" for each in medians)
        counts = [f"{each.sum()} of {len(own)}" for each in solved.values()]
        table.append([f"`{name}`", duration(own[0]["cap"]), f"{steps:,}", *counts, gains, losses, p, times])
    return table


def plot(figure: Figure, groups: Groups) -> None:
    for ax, (name, rows) in zip(
        figure.subplots(1, len(groups), sharey=True, squeeze=False)[0], groups.items(), strict=True
    ):
        budgets, _, solved = zip(*_by_budget(rows), strict=True)
        for (mode, color), shift in zip(_MODES.items(), (0.96, 1.04), strict=True):
            tests = [binomtest(each[mode].sum(), len(each[mode])) for each in solved]
            rates = np.array([test.statistic for test in tests])
            ends = np.array([test.proportion_ci(method="wilson") for test in tests]).T
            style = {"fmt": "o-", "capsize": 3, "color": color, "label": f"{mode} fine-tuning"}
            ax.errorbar(shift * np.array(budgets), 100 * rates, 100 * abs(ends - rates), **style)
        title = f"{name.replace('_', ' ')}: {len(solved[0]['with'])} seeds, {duration(rows[0]['cap'])} of CPU"
        ax.set(title=title, xscale="log", xlabel="training steps in a round", ylim=(-3, 103))
        ax.set_xticks(budgets, map(str, budgets), rotation=45)
        ax.minorticks_off()
    figure.axes[0].set_ylabel("seeds certified, %")
    figure.axes[0].legend(loc="lower right")


def headline(groups: Groups) -> tuple[str, str]:
    answers = []
    for name, rows in groups.items():
        counts = [(steps, *map(sum, solved.values())) for steps, _, solved in _by_budget(rows)]
        widest = max(counts, key=lambda count: abs(count[1] - count[2]))
        said = (f"{tuned} and {plain} at {steps:,} steps" for steps, tuned, plain in (widest, counts[-1]))
        answers.append(f"`{name}`, {'; '.join(said)}.")
    return (
        "[Does the paper's fine-tuning help?](#does-fine-tuning-help)",
        f"Seeds certified with it and without, after short and full training: {' '.join(answers)}",
    )


SECTION = Section(
    __doc__,
    [
        "Problem",
        "Cap",
        "Steps",
        "With",
        "Without",
        "Only with",
        "Only without",
        "p",
        "Median time, with / without",
    ],
    {name: partial(measure, name) for name in DESIGNS},
    lines,
    headline,
    plot,
)
