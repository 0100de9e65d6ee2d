"""Dynamic matrix control (Seborg et al., equations 20-59 to 20-63):

    minimise  sum Q (y - reference)^2 + sum R du^2 + sum T (u - target)^2 + sum W slack^2
    with      y = free + G x,   u and du within their limits,   y_low - slack <= y <= y_high + slack.

The unknowns x are the MVs after each move, less their present values, so that MV limits are simple bounds.
Each CV has its own slack at each sample: a limit that cannot be held somewhere is no excuse anywhere else.
"""

from functools import cached_property

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.control.laws.law import Law, MoveProblem, Plan
from forerun.control.setup import Dynamics, Setup
from forerun.solvers import Qp, QpSolver


class Blocks:
    """The n planned values, MV after MV. Each lasts from its own move until the MV's next."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        moves, P = dynamics.horizons.moves, dynamics.horizons.prediction
        self.mv: Indices = np.concatenate([np.full(len(samples), j) for j, samples in enumerate(moves)])
        self.order: Indices = np.concatenate([np.arange(len(samples)) for samples in moves])  # 0 for a first move
        self.start: Indices = np.concatenate(moves)
        self.end: Indices = np.concatenate([(*samples[1:], P) for samples in moves])
        self.first = np.flatnonzero(self.order == 0)
        # (samples up to the last move, MVs): the block in force.
        times = np.arange(self.start.max() + 1)
        self.in_force = self.first + np.array([np.searchsorted(m, times, "right") - 1 for m in moves]).T

    @cached_property
    def G(self) -> Array:
        """(n, P, CVs): the dynamic matrix, transposed. A block is a step up at its start and down at its end."""
        S, P = self.dynamics.S, self.dynamics.horizons.prediction
        G = np.zeros((len(self.mv), P, S.shape[1]))
        for v, (j, start, end) in enumerate(zip(self.mv, self.start, self.end, strict=True)):
            if start == 0:
                response = S[1 : P + 1, :, j].copy()
            G[v, start:] = response[: P - start]
            G[v, end:] -= response[: P - end]
        return G

    @cached_property
    def D(self) -> Array:
        """(n, n): du = D x."""
        return np.asarray(np.eye(len(self.mv)) - np.eye(len(self.mv), k=-1) * (self.order > 0)[:, None])


class DmcLaw(Law):
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._blocks = Blocks(setup.dynamics)
        self._program: Program | None = None

    def retune(self, setup: Setup) -> None:
        if setup.dynamics is not self._setup.dynamics:
            self._blocks, self._program = Blocks(setup.dynamics), None
        self._setup = setup

    def plan(self, problem: MoveProblem) -> Plan:
        blocks, program = self._blocks, self._program_for(problem)
        G, free = blocks.G.reshape(len(blocks.mv), -1), problem.prediction.free[1 : self._setup.P + 1]
        error = np.where(program.tracked, problem.reference - free, 0.0)
        distance = np.nan_to_num(problem.u_target - problem.u)[blocks.mv]
        f = -G @ (program.Q * error).ravel() - program.T * distance
        answer = program.solver.solve(f, *program.bounds(problem, free))
        return Plan(
            u=problem.u + answer.x[blocks.in_force],
            y=free + (answer.x @ G).reshape(free.shape),
            solver=answer.solver,
            failures=answer.failures,
        )

    def _program_for(self, problem: MoveProblem) -> "Program":
        """An MV that drops out, or a limit that moves, changes only bounds, and the matrices stay."""
        tracked, pulled = ~np.isnan(problem.y_target), ~np.isnan(problem.u_target)
        if self._program is None or not self._program.fits(self._setup, tracked, pulled):
            self._program = None  # frees its memory first
            self._program = Program(self._setup, self._blocks, tracked, pulled)
        return self._program


class Program:
    """The QP for one tuning, and one choice of CVs that are tracked and MVs that are pulled to a target."""

    def __init__(self, setup: Setup, blocks: Blocks, tracked: Mask, pulled: Mask) -> None:
        self._setup, self._blocks, self.tracked, self._pulled = setup, blocks, tracked, pulled
        self._makeup = _makeup(setup)
        weights, n = setup.weights, len(blocks.mv)
        self.Q = weights.Q * tracked
        self.T = (weights.T * pulled)[blocks.mv] * (blocks.end - blocks.start)
        GQ = (blocks.G[:, :, tracked] * np.sqrt(self.Q[:, tracked])).reshape(n, -1)
        R = weights.R[blocks.mv] * weights.profile
        self.H = GQ @ GQ.T + blocks.D.T @ (R[:, None] * blocks.D) + np.diag(self.T)
        self._later = np.flatnonzero((blocks.order > 0) & _rate_limited(setup)[blocks.mv])
        self._sample, self._cv, self._span = _limit_points(setup)

    @cached_property
    def solver(self) -> QpSolver:
        weights, blocks, hard = self._setup.weights, self._blocks, np.zeros(len(self._later))
        A = np.vstack([blocks.D[self._later], blocks.G[:, self._sample, self._cv].T])
        low = np.where(weights.low > 0, weights.low, weights.high)[self._cv] * self._span
        high = np.where(weights.high > 0, weights.high, weights.low)[self._cv] * self._span
        qp = Qp(self.H, A, np.concatenate([hard, 1 / low]), np.concatenate([hard, 1 / high]))
        return QpSolver(qp, self._setup.settings.control.solver)

    def fits(self, setup: Setup, tracked: Mask, pulled: Mask) -> bool:
        if setup is not self._setup and _makeup(setup) == self._makeup:
            self._setup = setup
        return setup is self._setup and (tracked == self.tracked).all() and (pulled == self._pulled).all()

    def bounds(self, problem: MoveProblem, free: Array) -> tuple[Array, Array]:
        """For x, then the moves after the first, then the CVs at the limit points."""
        blocks, weights, points = self._blocks, self._setup.weights, (self._sample, self._cv)
        low, high = (bound - problem.u[blocks.mv] for bound in problem.u_bounds(blocks.order + 1, blocks.mv))
        low[blocks.first] = np.maximum(low[blocks.first], -problem.du_down)
        high[blocks.first] = np.minimum(high[blocks.first], problem.du_up)
        later = blocks.mv[self._later]
        y_low = np.where(weights.low[self._cv] > 0, problem.y_low[points] - free[points], -np.inf)
        y_high = np.where(weights.high[self._cv] > 0, problem.y_high[points] - free[points], np.inf)
        return (
            np.concatenate([np.minimum(low, high), -problem.du_down[later], y_low]),
            np.concatenate([high, problem.du_up[later], y_high]),
        )


def _rate_limited(setup: Setup) -> Mask:
    return np.isfinite(np.minimum(setup.mv.move_up, setup.mv.move_down))


def _limited(setup: Setup) -> Mask:
    cv, weights = setup.cv, setup.weights
    return (np.isfinite(cv.low) & (weights.low > 0)) | (np.isfinite(cv.high) & (weights.high > 0))


def _limit_horizons(setup: Setup) -> Array:
    """An averaging level may be heading for a limit, so long as it would not get there within averaging_time."""
    cv, averaging = setup.cv, setup.dynamics.ramps & setup.settings.targets.enabled
    samples = np.fmin(cv["averaging_time"] / setup.settings.sample_time + setup.dynamics.dead_samples, setup.P)
    return np.minimum(cv.get("prediction_horizon", setup.P), np.where(averaging, np.ceil(samples), setup.P))


def _makeup(setup: Setup) -> tuple[object, ...]:
    """All that the matrices depend on, beside the dynamics."""
    control = setup.settings.control
    arrays = (*vars(setup.weights).values(), _rate_limited(setup), _limited(setup), _limit_horizons(setup))
    return control.solver, control.limit_points, *(array.tobytes() for array in arrays)


def _limit_points(setup: Setup) -> tuple[Indices, Indices, Array]:
    """Where limits are checked: the sample less 1, the CV, and how many samples the point stands for.

    The points of a CV start when its dead time ends, and are closer together at first, where it moves fastest.
    """
    most, points = setup.settings.control.limit_points, [np.zeros((3, 0), np.intp)]
    horizons = _limit_horizons(setup)
    for i in np.flatnonzero(_limited(setup)):
        dead, last = int(setup.dynamics.dead_samples[i]), int(horizons[i])
        count = min(most, max(last - dead, 0))
        k = np.arange(1, count + 1)
        samples = dead + k + np.round((last - dead - count) * (k / max(count, 1)) ** 2).astype(np.intp)
        points.append(np.array([samples - 1, np.full(count, i), np.diff(samples, prepend=dead)]))
    sample, cv, span = np.hstack(points)
    return sample, cv, span.astype(float)
