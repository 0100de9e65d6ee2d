"""A state feedback u = F x for a polytope of models, from linear matrix inequalities.

These are equations 6 to 10 of Bakosova and Oravec, with a Lyapunov matrix for each vertex v (Cuzzola et al., 2002).
With F = Y G^-1 and S_v = G + G' - X_v, minimise gamma such that

    X_v >= x x'                                     the state lies in each ellipsoid,
    [S_v, *; A_v G + B_v Y, X_v; Wx G, 0, gamma; Wu Y, 0, 0, gamma] >= 0
                                                    which it never leaves, at a cost below gamma,
    [S_v, *; Y_j, u_room_j^2] >= 0                  and within which the MVs
    [S_v, *; C_i (A_v G + B_v Y), y_room_i^2] >= 0  and the CVs keep their limits.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.model import Realisation
from forerun.solvers import SolveError, cones

_BALL = 1e-3  # the ellipsoids also hold this share of x'x in every direction, so that G can be inverted
_CONTRACTION = 0.9999  # asked of a vertex that need only be stable
_FAR = 1e3  # a limit this many times further away than the state plays no part


@dataclass(frozen=True)
class GainProblem:
    """Scaled deviations from the target. The cost is the sum of Q y^2 + T u^2."""

    vertices: Sequence[Realisation]  # the nominal model first
    form: str
    x: Array  # (n,), not zero
    Q: Array  # (CVs,)
    T: Array  # (MVs,)
    u_room: Array  # (MVs,): how far each may go either way; positive or inf
    y_room: Array  # (CVs,)


def solve_gain(problem: GainProblem, seconds: float = math.inf) -> tuple[Array, float]:
    """F (MVs, n) and the bound gamma. Raises SolveError if there is none, or none was found in time."""
    n, m, size = len(problem.x), len(problem.T), float(np.linalg.norm(problem.x))
    count = 1 if problem.form == "nominal" else len(problem.vertices)
    one, gamma, G, Y, X = _unknowns(n, m, count)
    # All is scaled so that x has length 1 and the largest weight is 1.
    x, nominal = problem.x / size, problem.vertices[0]
    weight = max(problem.T.max(), np.linalg.norm(np.sqrt(problem.Q)[:, None] * nominal.C, 2) ** 2) or 1.0
    found: list[cones.Cone] = []
    for v, vertex in enumerate(problem.vertices):
        own = X[min(v, count - 1)]
        S, following = G + G.mT - own, vertex.A @ G + vertex.B @ Y
        found += _within(S, vertex.C @ following, problem.y_room / size, one)
        if v >= count:
            continue
        found += [cones.semidefinite(own - one * (np.outer(x, x) + _BALL * np.eye(n)))]
        found += _within(S, Y, problem.u_room / size, one)
        if v == 0 or problem.form == "worst-case":
            Wx = np.linalg.qr(np.sqrt(problem.Q / weight)[problem.Q > 0, None] * vertex.C[problem.Q > 0], "r")
            stage = np.concatenate([Wx @ G, np.sqrt(problem.T / weight)[:, None] * Y], axis=1)
            found.append(_arrow(S, (following, own), (stage, gamma * np.eye(stage.shape[1]))))
        else:
            found.append(_arrow(S, (following / _CONTRACTION, own)))
    values = np.append(1.0, cones.minimise(gamma[1:, 0, 0], found, tolerance=1e-6, seconds=seconds))
    try:
        F = np.linalg.solve(np.tensordot(values, G, 1).T, np.tensordot(values, Y, 1).T).T
    except np.linalg.LinAlgError:
        raise SolveError("the solution gives no gain") from None
    return F, float(values @ gamma[:, 0, 0]) * weight * size**2


def spectral_radii(vertices: Sequence[Realisation], F: Array) -> Array:
    """(vertices,): of each closed loop. Below 1 it is stable."""
    return np.array([np.abs(np.linalg.eigvals(one.A + one.B @ F)).max(initial=0.0) for one in vertices])


def _unknowns(n: int, m: int, count: int) -> tuple[Array, Array, Array, Array, list[Array]]:
    """The constant 1, gamma, G, Y and so many symmetric X, as affine expressions."""
    i, j = np.tril_indices(n)
    place = np.zeros((n, n), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    ends = np.cumsum([1, 1, n * n, m * n, *[len(i)] * count])
    one, gamma, G, Y, *X = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    return one[..., None], gamma[..., None], G.reshape(-1, n, n), Y.reshape(len(Y), m, n), [own[:, place] for own in X]


def _arrow(corner: Array, *rows: tuple[Array, Array]) -> cones.Cone:
    """A matrix that is zero but for its first block column and its diagonal. Each row gives its part of those two."""
    ends = np.cumsum([corner.shape[1], *(diagonal.shape[1] for _, diagonal in rows)])
    matrix = np.zeros((len(corner), ends[-1], ends[-1]))
    matrix[:, : ends[0], : ends[0]] = corner
    for (left, diagonal), first, end in zip(rows, ends, ends[1:], strict=False):
        matrix[:, first:end, : ends[0]], matrix[:, first:end, first:end] = left, diagonal
    return cones.semidefinite(matrix)


def _within(S: Array, rows: Array, room: Array, one: Array) -> Iterator[cones.Cone]:
    for k in np.flatnonzero(room < _FAR):
        yield _arrow(S, (rows[:, [k]] / room[k], one))
