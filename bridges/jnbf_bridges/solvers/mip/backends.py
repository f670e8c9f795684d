"""HiGHS and Gurobi behind one call. Only the statuses optimal and infeasible give a bound."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from jnbf_bridges.solvers.mip.program import Answer, Program, SolverFailure, TooLarge

Backend = Callable[[Program, float], Iterator[Answer]]
"""From a program and a deadline to one answer an objective."""

NODE_LIMIT = 500
"""Past this many nodes, halving the piece is quicker than branching on."""
GAP = 1e-9
FEASIBILITY = 1e-7
LOOSENING = 10 * FEASIBILITY
"""Solvers sometimes lose a solution that meets a row by less than their tolerance. This gives each more."""


def solve_cautiously(backend: Backend, program: Program, deadline: float) -> list[Answer]:
    """Where a bound rests on the solver's word, it comes from the program with every row loosened.

    That is an integer program's bound, and any claim of infeasibility. Other bounds are recomputed.
    """
    if not program.binaries:
        answers = list(backend(program, deadline))
        if not any(answer.bound == -np.inf for answer in answers):
            return answers
    return list(backend(program._replace(limits=program.limits + LOOSENING), deadline))


def _seconds_left(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0.0)


def highs() -> Backend:
    import highspy

    options: dict[str, bool | float | str] = {
        "output_flag": False,
        "threads": 1,
        "mip_rel_gap": 0.0,
        "mip_abs_gap": GAP,
        "mip_feasibility_tolerance": FEASIBILITY,
        "mip_max_nodes": NODE_LIMIT,
        "mip_heuristic_effort": 0.0,
        "mip_heuristic_run_feasibility_jump": False,
        "mip_heuristic_run_rins": False,
        "mip_heuristic_run_rens": False,
        "mip_heuristic_run_root_reduced_cost": False,
        "mip_detect_symmetry": False,
        # The encoding is already reduced, and presolve is where tolerances most often lose a solution.
        "presolve": "off",
    }

    def solve(program: Program, deadline: float) -> Iterator[Answer]:
        matrix, rows, size = program.matrix, len(program.limits), program.objectives.shape[1]
        columns = np.arange(size, dtype=np.int32)
        model = highspy.Highs()
        for option, value in options.items():
            model.setOptionValue(option, value)
        binaries = columns[size - program.binaries :]
        statuses = [
            model.addVars(size, np.zeros(size), np.ones(size)),
            model.addRows(rows, np.full(rows, -np.inf), program.limits, len(matrix.entries), *matrix),
            model.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8)),
            model.changeObjectiveSense(highspy.ObjSense.kMaximize),
        ]
        if any(status != highspy.HighsStatus.kOk for status in statuses):
            raise SolverFailure("HiGHS did not take the model as it was given")
        for objective in program.objectives:
            model.changeColsCost(size, columns, objective)
            model.setOptionValue("time_limit", model.getRunTime() + _seconds_left(deadline))
            model.run()
            status, solution = model.getModelStatus(), model.getSolution()
            point = np.array(solution.col_value) if solution.value_valid else None
            if status == highspy.HighsModelStatus.kInfeasible:
                yield Answer(-np.inf)
            elif status != highspy.HighsModelStatus.kOptimal:
                yield Answer(point=point)
            elif program.binaries:
                yield Answer(model.getInfo().mip_dual_bound, point)
            else:
                yield Answer(program.dual_bound(objective, np.array(solution.row_dual)), point)

    return solve


def gurobi() -> Backend:
    import gurobipy
    from gurobipy import GRB

    parameters = {
        "OutputFlag": 0,
        "Threads": 1,
        "MIPGap": 0.0,
        "MIPGapAbs": GAP,
        "FeasibilityTol": FEASIBILITY,
        "IntFeasTol": FEASIBILITY,
        "NodeLimit": NODE_LIMIT,
        "DualReductions": 0,
        "Presolve": 0,  # As for HiGHS.
    }
    try:
        environment = gurobipy.Env(params=parameters)
    except gurobipy.GurobiError as error:
        raise SolverFailure(f"Gurobi has no usable licence ({error})") from None

    def solve(program: Program, deadline: float) -> Iterator[Answer]:
        size = program.objectives.shape[1]
        starts, columns, entries = (part.tolist() for part in program.matrix)
        kinds = [GRB.CONTINUOUS] * (size - program.binaries) + [GRB.BINARY] * program.binaries
        with gurobipy.Model(env=environment) as model:
            variables = [model.addVar(0.0, 1.0, vtype=kind) for kind in kinds]
            for start, end, limit in zip(starts, starts[1:], program.limits.tolist(), strict=False):
                row = gurobipy.LinExpr(entries[start:end], [variables[i] for i in columns[start:end]])
                model.addLConstr(row, GRB.LESS_EQUAL, limit)
            for objective in program.objectives:
                model.setObjective(gurobipy.LinExpr(objective.tolist(), variables), GRB.MAXIMIZE)
                model.Params.TimeLimit = _seconds_left(deadline)
                try:
                    model.optimize()
                except gurobipy.GurobiError as error:
                    if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                        raise TooLarge from None
                    raise
                point = np.array(model.getAttr("X")) if model.SolCount else None
                if model.Status == GRB.INFEASIBLE:
                    yield Answer(-np.inf)
                elif model.Status != GRB.OPTIMAL:
                    yield Answer(point=point)
                elif program.binaries:
                    yield Answer(model.ObjBound, point)
                else:
                    yield Answer(program.dual_bound(objective, np.array(model.getAttr("Pi"))), point)

    return solve


BACKENDS = {"highs": highs, "gurobi": gurobi}
