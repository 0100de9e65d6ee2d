"""Thin adapters to the solver libraries."""

from forerun.solvers.problem import Qp, SolveError
from forerun.solvers.qp import QpSolver

__all__ = ["Qp", "QpSolver", "SolveError"]
