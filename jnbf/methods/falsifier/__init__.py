"""The search for a trajectory that breaks a requirement."""

from jnbf.certificates.trajectory.witness import Trajectory, replayed, replays
from jnbf.methods.falsifier.api import Falsification, falsify, first_exit
from jnbf.methods.falsifier.leads import falsify_through

__all__ = ["Falsification", "Trajectory", "falsify", "falsify_through", "first_exit", "replayed", "replays"]
