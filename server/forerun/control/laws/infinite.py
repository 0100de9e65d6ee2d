"""Infinite-horizon MPC with zones, MV targets and slacks (Yamashita, appendix B, after Santoro and Odloak).

It minimises the cost of `infinite_cost` within the limits of `Limits`. Last cycle's plan, a sample later, is still
a plan and costs less than it did; so on a perfect model the cost never rises.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from forerun.arrays import Array, Mask
from forerun.control.estimators.estimator import Prediction
from forerun.control.laws.blocks import Blocks, Limits, makeup
from forerun.control.laws.infinite_cost import Cost, Roles
from forerun.control.laws.law import Law, MoveProblem, Plan
from forerun.control.laws.outlook import Outlook, Seer, seer_for
from forerun.control.laws.settings import PLAN_COST
from forerun.control.linear import LinearEstimator, LinearLaw
from forerun.control.setup import Setup
from forerun.solvers import Qp, QpSolver, SolveError, cones
from forerun.solvers.qp import Answer


@dataclass(frozen=True)
class Question:
    """One model's cost in this cycle."""

    cost: Cost
    r: Array
    error: Outlook  # if no move is made. The level of a CV in a zone is not an error, and is 0
    room: Array  # (2, CVs in zones): the low and high limits, counted from the level

    @cached_property
    def g(self) -> Array:
        return self.cost.pull(self.r)

    def completed(self, x: Array) -> Array:
        """v: the planned values, with each zone's set point as near as can be to where its CV then ends."""
        return np.concatenate([x, np.clip(self.cost.zone_levels @ x, *self.room)])


class InfiniteLaw(Law):
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._build()

    def _build(self) -> None:
        self._blocks = Blocks(self._setup.dynamics)
        self._seers = [seer_for(one, self._blocks) for one in self._setups()]
        self._program: Program | None = None

    def _setups(self) -> tuple[Setup, ...]:
        return (self._setup,)

    def retune(self, setup: Setup) -> None:
        old, self._setup = self._setup, setup
        same = setup.source is old.source and setup.settings.estimator == old.settings.estimator
        if not (same and setup.dynamics is old.dynamics):
            self._build()
        elif makeup(setup) != makeup(old) or setup.settings.control.slack_factor != old.settings.control.slack_factor:
            self._program = None

    def plan(self, problem: MoveProblem) -> Plan:
        program = self._program_for(self._roles(problem))
        question = self._ask(problem, problem.prediction, self._seers[0], program.costs[0])
        answer = program.solve(question, problem)
        return self._plan_of(problem, question, answer)

    def _plan_of(self, problem: MoveProblem, question: Question, answer: Answer) -> Plan:
        blocks, x = self._blocks, answer.x[: question.cost.n]
        return Plan(
            u=problem.u + x[blocks.in_force],
            y=problem.prediction.free[1 : self._setup.P + 1] + blocks.response(x),
            solver=answer.solver,
            failures=answer.failures,
            extras={PLAN_COST.key: question.cost.value(question.r, answer.x)},
        )

    def _roles(self, problem: MoveProblem) -> Roles:
        low, high = self._zones(problem)
        tracked = ~np.isnan(problem.y_target) & (self._setup.cv["weight"] > 0) & (problem.imbalance == 0)
        return Roles(
            tracked, ~tracked & (np.isfinite(low) | np.isfinite(high)), self._pulled(~np.isnan(problem.u_target))
        )

    def _pulled(self, with_target: Mask) -> Mask:
        return with_target

    def _zones(self, problem: MoveProblem) -> Array:
        weights = self._setup.weights
        low, high = problem.y_low[-1], problem.y_high[-1]
        return np.array([np.where(weights.low > 0, low, -np.inf), np.where(weights.high > 0, high, np.inf)])

    def _program_for(self, roles: Roles) -> "Program":
        if self._program is None or self._program.costs[0].roles.key() != roles.key():
            self._program = None  # frees its memory first
            self._program = Program(self._setup, self._blocks, self._seers, roles)
        return self._program

    def _ask(self, problem: MoveProblem, prediction: Prediction, seer: Seer, cost: Cost) -> Question:
        setup, roles = self._setup, cost.roles
        outlook, zones = seer.outlook(prediction), self._zones(problem)
        u_error = np.nan_to_num(problem.u - problem.u_target)
        transient = outlook.transient.copy()
        transient[: setup.P] -= np.where(roles.tracked, problem.reference - problem.y_target, 0.0)
        # A level that is given up keeps the slope that the targets leave it with.
        slope = outlook.slope - problem.imbalance
        level = np.where(roles.tracked, outlook.level - np.clip(problem.y_target, *zones), 0.0)
        error = replace(outlook, transient=transient, level=level, slope=slope)
        return Question(cost, cost.residual(error, u_error), error, (zones - outlook.level)[:, roles.zoned])

    def linear(self, estimator: LinearEstimator, tracked: Mask, pulled: Mask, free: Mask) -> LinearLaw:
        setup, blocks, seer = self._setup, self._blocks, self._seers[0]
        tracked, zoned = tracked & (setup.cv["weight"] > 0), np.isfinite(setup.cv.low) | np.isfinite(setup.cv.high)
        roles = Roles(tracked, zoned & ~tracked & setup.cv.flag("enabled"), self._pulled(pulled))
        cost = Cost(setup, blocks, seer.moves, roles)
        gain, on_u = cost.gains(blocks.first, held=~free[blocks.mv])
        gain = replace(gain, level=gain.level * tracked[:, None])
        state, n = seer.through(gain, estimator), len(estimator.B)
        state[:, n : n + len(free)] += on_u
        reference = -gain.transient[: setup.P].transpose(2, 0, 1) * tracked
        return LinearLaw(state, -on_u, -gain.level.T - reference.sum(axis=1), reference)


class Program:
    """The QP for one tuning and one choice of roles, in w = factor v, where its Hessian is the identity."""

    def __init__(self, setup: Setup, blocks: Blocks, seers: list[Seer], roles: Roles) -> None:
        self.costs = [Cost(setup, blocks, seer.moves, roles) for seer in seers]
        self.limits, self._first = Limits(setup, blocks), setup.settings.control.solver
        cost, (A, low, high) = self.costs[0], self.limits.rows()
        self._rows, self._reach = A, setup.reach[blocks.mv]
        hard = np.zeros(len(cost.inverse))
        rows = np.vstack([cost.inverse, A @ cost.inverse[: cost.n]])
        self.qp = Qp(np.eye(len(hard)), rows, np.concatenate([hard, low]), np.concatenate([hard, high]))

    @cached_property
    def _solver(self) -> QpSolver:
        return QpSolver(self.qp, self._first)

    def bounds(self, question: Question, problem: MoveProblem) -> Array:
        """(2, rows of the QP): for v, and then for the rows of `Limits`."""
        bounds, n = np.array(self.limits.bounds(problem, problem.prediction.free[1:])), question.cost.n
        return np.hstack([bounds[:, :n], question.room, bounds[:, n:]])

    def solve(self, question: Question, problem: MoveProblem) -> Answer:
        """Its x is v."""
        low, high = self.bounds(question, problem)
        endless = np.full(len(question.g), np.inf)
        try:
            answer = self._solver.solve(question.g, np.concatenate([-endless, low]), np.concatenate([endless, high]))
            answer = replace(answer, x=question.cost.inverse @ answer.x)
        except SolveError:
            answer = Answer(self._by_interior_point(question, low, high), cones.NAME, 2)
        return replace(answer, x=np.clip(answer.x, low[: len(endless)], high[: len(endless)]))

    @cached_property
    def slack(self) -> Array:
        """(rows, soft rows): what a slack whose cost is its square adds to its row."""
        qp = self.qp
        return np.diag(np.sqrt(np.minimum(qp.softness_low, qp.softness_high)))[:, qp.softness_low > 0]

    def _by_interior_point(self, question: Question, low: Array, high: Array) -> Array:
        """With a target far out of reach, many limits bind that are nearly parallel in w, and both QP solvers can fail.

        In v they are not. The unknowns here are the root of the cost, v in units of its reach, and the slacks.
        """
        factor, n, soft = question.cost.factor, question.cost.n, self.slack.shape[1]
        unit = np.concatenate([self._reach, np.abs(question.cost.zone_levels) @ self._reach + 1])
        rows = np.vstack([np.eye(len(unit)), np.pad(self._rows, ((0, 0), (0, len(unit) - n)))]) * unit
        slack = 1 / self.slack.max(axis=0, initial=0.0)
        nearest = np.clip(0.0, low[: len(unit)], high[: len(unit)])
        size = float(np.linalg.norm(factor @ nearest + question.g)) or 1.0
        residual = block_diag([[size]], factor * unit, np.diag(slack))
        constant = np.concatenate([[0.0], question.g, np.zeros(soft)])
        found = [
            cones.second_order(np.column_stack([constant, residual]).T / size),
            cones.between(np.hstack([np.zeros((len(rows), 1)), rows, self.slack * slack]), low, high),
        ]
        return np.asarray(unit * cones.minimise(np.eye(len(residual))[0], found)[1 : len(unit) + 1])
