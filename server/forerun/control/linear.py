"""What an estimator and a law are while no limit is active: matrices (Faanes and Skogestad, appendix A).

All values are scaled deviations from a steady state. Both work on z = [x, u, d]: the estimator's corrected state,
the MVs before this cycle's move, and the DVs as just read.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from forerun.arrays import Array


@dataclass(frozen=True)
class LinearEstimator:
    """x(k|k) = x(k|k-1) + L (y(k) - C x(k|k-1)),   x(k+1|k) = A x(k|k) + B [u(k), d(k)]."""

    A: Array | sparse.csr_array  # (n, n)
    B: Array  # (n, MVs + DVs)
    C: Array  # (CVs, n)
    L: Array  # (n, CVs)
    settled: Array  # (CVs, z): Prediction.settled = settled @ z

    def weighted_prediction(self, W: Array) -> Array:
        """(rows, z): the sum over j of W[:, j] @ Prediction.free[j], where W is (rows, samples from 0, CVs)."""
        transposed, inputs = sparse.csr_array(self.A.T), np.zeros((len(W), self.B.shape[1]))
        states = np.zeros((len(W), self.C.shape[1]))
        C, B = sparse.csr_array(self.C.T), sparse.csr_array(self.B.T)
        for j in reversed(range(W.shape[1])):  # Horner's rule, with the inputs held
            inputs += (B @ states.T).T
            states = (transposed @ states.T + C @ W[:, j].T).T
        return np.hstack([states, inputs])


@dataclass(frozen=True)
class LinearLaw:
    """du = state @ z + u_target @ MV targets + y_target @ CV targets + the sum of reference * CV references."""

    state: Array  # (MVs, z)
    u_target: Array  # (MVs, MVs)
    y_target: Array  # (MVs, CVs)
    reference: Array  # (MVs, samples from 1, CVs); no samples if the law follows no trajectory
    caveat: str = ""  # for a law that is not linear: a sentence on what stands in for it
