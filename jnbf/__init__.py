"""Prove that a loop with a neural-network controller is safe, find from where, and repair it."""

from importlib.metadata import version as _version
from typing import TYPE_CHECKING, Any

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import Requirement, barrier_conditions, requirements
from jnbf.errors import InputError, UnsupportedOperation
from jnbf.events import Checkpoint, Finished, Improved, Progress
from jnbf.graph import Graph, trace
from jnbf.methods.barrier.algorithm import BarrierLearning, LearningState, Round
from jnbf.methods.barrier.fine_tuning import FineTuning, fine_tune
from jnbf.methods.barrier.learn.attack import Attack, attack
from jnbf.methods.barrier.learn.center import Center, CenterStatus, Learner, analytic_center
from jnbf.methods.barrier.learn.initialization import init_barrier, shrink_and_perturb
from jnbf.methods.barrier.learn.risk import Rates, risk
from jnbf.methods.barrier.learn.samples import Samples, draw_samples
from jnbf.methods.barrier.learn.training import train
from jnbf.methods.barrier.oracle import Candidate
from jnbf.methods.cells.certificate import Cells
from jnbf.methods.falsifier import Falsification, Trajectory, falsify
from jnbf.methods.region.certificate import SafeRegion
from jnbf.methods.tube.certificate import Tube
from jnbf.problem import Flow, Problem
from jnbf.problem.loops import Map
from jnbf.reachability import reach
from jnbf.result import Certificate, Counterexample, Margin, OpenCondition, Repair, Result
from jnbf.search.api import certify, prove, sweep
from jnbf.search.checking import check
from jnbf.search.margins import margin
from jnbf.search.regions import find_region
from jnbf.search.repair.api import repair
from jnbf.sets import Box, Region
from jnbf.settings import Settings
from jnbf.shield import Shield
from jnbf.verify.bounds import bounds, node_bounds
from jnbf.verify.condition import Condition
from jnbf.verify.native import NativeVerifier
from jnbf.verify.protocol import Verdict, Verifier

if TYPE_CHECKING:
    from jnbf.methods.barrier.mlp import MLP

__version__ = _version("jnbf")


def __getattr__(name: str) -> Any:
    if name != "MLP":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from jnbf.methods.barrier.mlp import MLP  # Flax is slow to import.

    return MLP


__all__ = [
    "MLP",
    "Attack",
    "Barrier",
    "BarrierLearning",
    "Box",
    "Candidate",
    "Cells",
    "Center",
    "CenterStatus",
    "Certificate",
    "Checkpoint",
    "Condition",
    "Counterexample",
    "Falsification",
    "FineTuning",
    "Finished",
    "Flow",
    "Graph",
    "Improved",
    "InputError",
    "Learner",
    "LearningState",
    "Map",
    "Margin",
    "NativeVerifier",
    "OpenCondition",
    "Problem",
    "Progress",
    "Rates",
    "Region",
    "Repair",
    "Requirement",
    "Result",
    "Round",
    "SafeRegion",
    "Samples",
    "Settings",
    "Shield",
    "Trajectory",
    "Tube",
    "UnsupportedOperation",
    "Verdict",
    "Verifier",
    "analytic_center",
    "attack",
    "barrier_conditions",
    "bounds",
    "certify",
    "check",
    "draw_samples",
    "falsify",
    "find_region",
    "fine_tune",
    "init_barrier",
    "margin",
    "node_bounds",
    "prove",
    "reach",
    "repair",
    "requirements",
    "risk",
    "shrink_and_perturb",
    "sweep",
    "trace",
    "train",
]
