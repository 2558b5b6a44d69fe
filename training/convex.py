"""Solve a CVXPY program with Clarabel, and never take a failed solve for an answer."""

import warnings

import cvxpy as cp

from distgrid_env.errors import DistgridError


class SolverError(DistgridError):
    """The solver found neither a solution nor a proof that there is none."""


def solve_convex(problem: cp.Problem) -> bool:
    """True if the variables now hold the optimum, False if the program is infeasible."""
    advice = "Look for limits, costs or impedances that differ by many orders of magnitude."
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, max_threads=1)  # at these sizes more threads are slower
    except cp.SolverError as error:
        raise SolverError(f"Clarabel could not solve the program. {advice}") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return False
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"Clarabel ended with the status '{problem.status}'. {advice}")
    return True
