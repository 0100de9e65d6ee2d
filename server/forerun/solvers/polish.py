"""Turns an approximate solution of a QP into the exact one, and proves it.

OSQP finds out which constraints are active long before its numbers are good enough for a plant. With those rows
held as equalities the optimum is one linear solve away, and the optimality conditions say whether they were right.
OSQP's own polishing has the same aim, but it often fails when a move limit and an MV limit coincide.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, cholesky, solve_triangular

from forerun.arrays import Array
from forerun.solvers.problem import Qp, Solution

_TOLERANCE = 1e-8
_GIVE = 1e-13  # the softness lent to hard rows, so that rows which repeat each other can be held together
_CORRECTIONS = 5


class Polisher:
    def __init__(self, qp: Qp) -> None:
        # In z = L'x with H = LL', the cost is |z - z0|^2 / 2 and the constrained values are Bz.
        n = len(qp.H)
        inverse = solve_triangular(cholesky(qp.H, lower=True), np.eye(n), lower=True).T
        self._B = np.vstack([inverse, qp.A @ inverse])
        self._give = _GIVE * np.einsum("ij,ij->i", self._B, self._B)
        self._softness_low = np.concatenate([np.zeros(n), qp.softness_low]) + self._give
        self._softness_high = np.concatenate([np.zeros(n), qp.softness_high]) + self._give

    def polish(self, f: Array, lower: Array, upper: Array, side: Array) -> Solution | None:
        """`side` (n + m,) guesses each row: 1 at its upper bound, -1 at its lower, 0 free. None if too far out."""
        n = len(f)
        unconstrained = self._B @ (self._B[:n].T @ -f)
        for _ in range(_CORRECTIONS):
            held = np.flatnonzero(side)
            at_upper, B = side[held] > 0, self._B[held]
            gram = B @ B.T + np.diag(np.where(at_upper, self._softness_high[held], self._softness_low[held]))
            excess = unconstrained[held] - np.where(at_upper, upper[held], lower[held])
            multipliers = np.zeros(len(side))
            try:
                multipliers[held] = cho_solve(cho_factor(gram, check_finite=False), excess, check_finite=False)
            except LinAlgError:
                return None
            values = unconstrained - self._B @ (B.T @ multipliers[held])
            below = lower - values - self._softness_low * np.abs(multipliers) * (side < 0) > _TOLERANCE
            above = values - upper - self._softness_high * np.abs(multipliers) * (side > 0) > _TOLERANCE
            pulling = multipliers * side < -_TOLERANCE
            if not (below.any() or above.any() or pulling.any()):
                # Hard rows that contradict each other show as huge multipliers, which use up the softness lent.
                lent = np.abs(multipliers * self._give).max()
                return Solution(values[:n], multipliers) if lent < 10 * _TOLERANCE else None
            turned = np.where(lower == upper, -side, 0.0)
            side = np.where(pulling, turned, np.where(above, 1.0, np.where(below, -1.0, side)))
        return None
