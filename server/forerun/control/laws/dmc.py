"""Dynamic matrix control (Seborg et al., equations 20-59 to 20-63):

    minimise  sum Q (y - reference)^2 + sum R du^2 + sum T (u - target)^2 + sum W slack^2
    with      y = free + G x,   u and du within their limits,   y_low - slack <= y <= y_high + slack.

The unknowns x are the MVs after each move, less their present values, so that MV limits are simple bounds.
Each CV has its own slack at each sample: a limit that cannot be held somewhere is no excuse anywhere else.
"""

from functools import cached_property

import numpy as np

from forerun.arrays import Mask, or_zero
from forerun.control.laws.blocks import Blocks, Limits, makeup
from forerun.control.laws.law import Law, MoveProblem, Plan
from forerun.control.setup import Setup
from forerun.solvers import Qp, QpSolver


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
        free = problem.prediction.free[1 : self._setup.P + 1]
        error = np.where(program.tracked, problem.reference - free, 0.0)
        distance = or_zero(problem.u_target - problem.u)[blocks.mv]
        f = -blocks.gradient(program.Q * error) - program.T * distance
        answer = program.solver.solve(f, *program.limits.bounds(problem, free))
        return Plan(
            u=problem.u + answer.x[blocks.in_force],
            y=free + blocks.response(answer.x),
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
        self._makeup = makeup(setup)
        weights, n = setup.weights, len(blocks.mv)
        self.Q = weights.Q * tracked
        self.T = (weights.T * pulled)[blocks.mv] * (blocks.end - blocks.start)
        GQ = (blocks.G[:, :, tracked] * np.sqrt(self.Q[:, tracked])).reshape(n, -1)
        R = weights.R[blocks.mv] * weights.profile
        self.H = GQ @ GQ.T + blocks.D.T @ (R[:, None] * blocks.D) + np.diag(self.T)
        self.limits = Limits(setup, blocks)

    @cached_property
    def solver(self) -> QpSolver:
        return QpSolver(Qp(self.H, *self.limits.rows()), self._setup.settings.control.solver)

    def fits(self, setup: Setup, tracked: Mask, pulled: Mask) -> bool:
        if setup is not self._setup and makeup(setup) == self._makeup:
            self._setup = setup
        return setup is self._setup and (tracked == self.tracked).all() and (pulled == self._pulled).all()
