"""What is asked: a plant, its sets, and the requirements in time."""

from jnbf.problem.loops import Flow, Map
from jnbf.problem.plants import Plant, SampledFlow, SampledMap
from jnbf.problem.problem import Problem
from jnbf.problem.specification import MAX_HORIZON, Clause, Window

__all__ = ["MAX_HORIZON", "Clause", "Flow", "Map", "Plant", "Problem", "SampledFlow", "SampledMap", "Window"]
