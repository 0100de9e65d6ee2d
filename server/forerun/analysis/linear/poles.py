"""The poles of a system: all of them if it is small, and else the slowest."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from forerun.analysis.linear.system import ComplexArray, System
from forerun.arrays import Array
from forerun.errors import InputError

SPLIT = "Review its parts as smaller controllers, and try model errors with forerun simulate."
_DENSE = 700  # states. All the poles of this many take about half a second, and the time grows with the cube
_HOPELESS = 3000
_POWER = 10  # samples in one Arnoldi step, which spreads the slow poles apart and sends the dead times' to zero
_COUNT = 6


def slowest_poles(system: System, neutral: float) -> ComplexArray:
    """The largest first. They include the largest that is further than `neutral` from 1."""
    poles = _arnoldi(system, neutral) if system.order > _DENSE else None
    if poles is None and system.order > _HOPELESS:
        raise InputError(f"The slowest poles of its {system.order:,} states are too close together to find. {SPLIT}")
    if poles is None:
        poles = np.linalg.eigvals(system.A + system.B @ system.C).astype(complex)
    return poles[np.argsort(-np.abs(poles))]


def _arnoldi(system: System, neutral: float) -> ComplexArray | None:
    def leap(x: Array) -> Array:
        for _ in range(_POWER):
            x = system.advance(x)
        return x

    operator = LinearOperator(system.A.shape, leap, dtype=float)
    start = leap(np.random.default_rng(0).standard_normal(system.order))
    for _ in range(3):  # (A - I)^3 takes out the modes at 1
        start = system.advance(start) - start
    for count in (_COUNT, 10 * _COUNT):
        try:
            _, V = eigs(operator, count, v0=start, ncv=50 + 2 * count, tol=1e-7, maxiter=60)
        except ArpackError:
            continue
        poles: ComplexArray = (V.conj() * system.advance(V)).sum(axis=0)  # of the unit eigenvectors
        if (np.abs(poles - 1) > neutral).any():
            return poles
    return None
