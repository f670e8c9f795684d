"""How a run, or a check, reports the stage that it is in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

Stage = Literal["falsify", "train", "attack", "fine-tune", "verify", "tube", "cells", "region"]


@dataclass(frozen=True)
class Progress:
    """An event: a run is in this stage. A figure that is not known yet is None."""

    run: int
    """The run's place in a sweep; 0 outside one."""
    round: int
    """The barrier's round."""
    stage: Stage
    """`falsify`, `tube`, `cells`, `region`, or a barrier's `train`, `attack`, `fine-tune` or `verify`."""
    seconds_left: float
    """Until the timeout."""
    loss: float | None = None
    """The latest training loss."""
    counterexamples: int | None = None
    """How many were found to the barrier's candidate."""
    condition: str | None = None
    """The name of the condition that is being proved."""
    proved_share: float | None = None
    """The share of the domain of `condition` that is proved."""
    settled_share: float | None = None
    """The share of the initial set that a tube or the cells have settled."""
    pieces: int | None = None
    """How many pieces the tube has, or cells a region or a partition."""
    work: float | None = None
    """What the run's searches have done, in nominal seconds, which are the same on any machine."""
    factor: float | None = None
    """The factor that `margin` is trying."""
    region_share: float | None = None
    """The share of the volume searched that `find_region` has proved."""


OnProgress = Callable[[Progress], None]
