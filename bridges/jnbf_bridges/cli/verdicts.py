"""A result in a few lines."""

from jnbf import Result
from jnbf.messages import time_in_words
from jnbf_bridges.formats.results.deployment import domain_warning
from jnbf_bridges.formats.results.region_monitor import MONITOR, monitor_keys

MOST_STATES_SHOWN = 6


def verdict_lines(result: Result) -> list[str]:
    """The message; for a barrier, where it holds; and for a tube, how its trajectories end."""
    if result.method == "barrier" and result.barrier is not None:
        return [result.message, *filter(None, [domain_warning(result.barrier, result.problem)])]
    if result.region is not None:
        monitor = monitor_keys(result.region)
        size = f"{monitor['boxes']} box{'es' * (monitor['boxes'] != 1)} in {monitor['bytes']:,} bytes"
        return [
            result.message,
            f"{MONITOR} tests {size}, and gives up {monitor['gives_up']:.1%} of the region.",
        ]
    if result.status != "certified" or result.envelope is None:
        return [result.message]
    problem, (lower, upper) = result.problem, result.envelope
    if result.last_step is not None:  # The later rows hold no state.
        if problem.target:
            return [result.message, f"The target is reached by {time_in_words(problem, result.last_step)}."]
        left = time_in_words(problem, result.last_step + 1)
        return [
            result.message,
            f"Every trajectory has left the workspace by {left}: nothing is proved after that.",
        ]
    ends = zip(problem.states[:MOST_STATES_SHOWN], lower[-1], upper[-1], strict=False)
    ranges = ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in ends)
    if problem.size > MOST_STATES_SHOWN:
        ranges += f", and {problem.size - MOST_STATES_SHOWN} more"
    last = time_in_words(problem, len(lower) - 1)
    when = f"from {last} on" if problem.steps is None else f"at {last}"
    return [result.message, f"The envelope {when}, to four digits: {ranges}."]
