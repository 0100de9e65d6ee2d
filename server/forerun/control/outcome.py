"""Gathers what the steps of a cycle found into a Decision, in engineering units."""

import math
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from forerun.arrays import Array, Mask, or_zero
from forerun.control.aims import Aims
from forerun.control.conditioning import Conditioning
from forerun.control.decision import WORDS, Constraint, CvResults, Decision, MvResults, Results, Status
from forerun.control.group import Group
from forerun.control.laws.law import Plan
from forerun.control.modes import Modes
from forerun.control.predict import Observation
from forerun.control.setup import Setup
from forerun.control.structure import Standing, Structure
from forerun.control.targets import Targets

R = TypeVar("R", bound=Results)
_AIM_WORDS = {"low": "low limit", "high": "high limit", "setpoint": "set point", "max_target_step": "target step"}


@dataclass(frozen=True)
class Cycle:
    seen: Observation
    structure: Structure
    aims: Aims
    conditioning: Conditioning
    targets: Targets
    plan: Plan
    permitted: Array  # (MVs,): what passed the guard, in engineering units; NaN for none
    failure: str


def decision_of(setup: Setup, modes: Modes, cycle: Cycle, writing: bool) -> Decision:
    targets, plan = cycle.targets, cycle.plan
    written = zip(setup.mv.names, cycle.permitted.tolist(), strict=True)
    return Decision(
        writes={name: value for name, value in written if not math.isnan(value)} if writing else {},
        heartbeat=(writing or modes.request.writes) and not cycle.failure,
        mv=_mv_results(setup, cycle, writing),
        cv=_cv_results(setup, cycle),
        dv=Results(setup.dv.names, cycle.seen.dv.raw, *_statuses(setup.dv, cycle.structure.dv)),
        constraints=targets.constraints,
        tripped=modes.tripped,
        mode=modes.mode,
        mode_request=modes.request,
        message=modes.message,
        failure=cycle.failure,
        solver=plan.solver,
        solver_failures=plan.failures + targets.failures,
        note=" ".join(note for note in (plan.note, targets.note) if note),
        cost=targets.cost,
        active_constraints=" ".join(c.key for c in targets.constraints if not c.missed),
        condition_number=cycle.conditioning.number,
        ill_conditioned=_weaknesses(setup, cycle),
        extras=plan.extras,
    )


def _mv_results(setup: Setup, cycle: Cycle, writing: bool) -> MvResults:
    mv, seen = setup.mv, cycle.seen
    held = np.where(np.isnan(cycle.permitted), seen.mv.held, cycle.permitted)
    plan = np.where(cycle.structure.free, mv.engineering(cycle.plan.u), seen.mv.held)
    plan[0] = held
    target = np.where(np.isnan(cycle.targets.u) | ~cycle.structure.free, plan[-1], mv.engineering(cycle.targets.u))
    near = 1e-6 * setup.reach * mv.unit_size(seen.u)
    standing = _at_limits(target <= mv.low + near, target >= mv.high - near) | cycle.structure.mv
    return MvResults(
        mv.names,
        np.where(writing & ~np.isnan(cycle.permitted), cycle.permitted, seen.mv.raw),
        *_statuses(mv, standing),
        target,
        *_constraint_figures("mv", mv, cycle.targets.constraints),
        aim=cycle.aims.ideal,
        readback=seen.mv.raw,
        move=or_zero(held - seen.mv.held),
        plan=plan.T,
    )


def _cv_results(setup: Setup, cycle: Cycle) -> CvResults:
    cv, seen, targets = setup.cv, cycle.seen, cycle.targets
    known = np.where(np.isnan(seen.cv.held), np.nan, 1.0)
    prediction = cv.engineering(cycle.plan.y) * known
    floating = np.where(setup.dynamics.ramps, np.clip(prediction[-1], cv.low, cv.high), prediction[-1])
    target = np.where(np.isnan(targets.y), cycle.aims.setpoint, cv.engineering(targets.y))
    target = np.where(targets.imbalance != 0, prediction[-1], target)
    target = np.where(cycle.structure.in_service, np.where(np.isnan(target), floating, target), np.nan)
    standing: Standing = {}
    for c in (c for c in targets.constraints if c.kind == "cv"):
        i = cv.index[c.name]
        if c.missed and c.aim == "balance":
            standing[i] = (
                Status.UNBALANCED,
                f"Cannot be balanced: it will keep {'rising' if c.missed > 0 else 'falling'}",
            )
        elif c.missed and c.aim in _AIM_WORDS:
            standing[i] = Status.GIVEN_UP, f"The {_AIM_WORDS[c.aim]} is given up by {abs(c.missed):.3g}"
        elif c.aim in ("low", "high"):
            status = Status.AT_LOW if c.aim == "low" else Status.AT_HIGH
            standing.setdefault(i, (status, WORDS[status]))
    given_up, price = _constraint_figures("cv", cv, targets.constraints)
    if cycle.plan.short is not None:
        short = cycle.plan.short * cv.unit_size(cycle.plan.y[-1])
        given_up += short
        for i in np.flatnonzero(short).tolist():
            standing[i] = Status.GIVEN_UP, f"Stopped {abs(short[i]):.3g} short: no move helps on every model"
    return CvResults(
        cv.names,
        seen.cv.raw,
        *_statuses(cv, standing | cycle.structure.cv),
        target,
        given_up,
        price,
        aim=cycle.aims.setpoint,
        estimate=cv.engineering(seen.prediction.free[0]) * known,
        error=cv.engineering(seen.news) - cv.engineering(seen.expected),
        prediction=prediction.T,
    )


def _at_limits(low: Mask, high: Mask) -> Standing:
    cases = ((Status.AT_LOW, low), (Status.AT_HIGH, high))
    return {i: (status, WORDS[status]) for status, at in cases for i in at.nonzero()[0].tolist()}


def _statuses(group: Group, standing: Standing) -> tuple[tuple[Status, ...], tuple[str, ...]]:
    statuses, reasons = [Status.OK] * len(group), [WORDS[Status.OK]] * len(group)
    for i, (status, reason) in standing.items():
        statuses[i], reasons[i] = status, reason
    return tuple(statuses), tuple(reasons)


def _constraint_figures(kind: str, group: Group, constraints: tuple[Constraint, ...]) -> tuple[Array, Array]:
    """What is given up, from each variable's most important miss, and the shadow price of its bounds together."""
    given_up, price = np.zeros(len(group)), np.zeros(len(group))
    for c in sorted((c for c in constraints if c.kind == kind), key=lambda c: -c.rank):
        i = group.index[c.name]
        given_up[i] = c.missed or given_up[i]
        price[i] += c.price
    return given_up, price


def _weaknesses(setup: Setup, cycle: Cycle) -> str:
    """Names the weak directions if the structure as a whole is ill-conditioned, or else those that cost something."""
    ill = cycle.conditioning.number > setup.settings.control.max_condition
    missed = {c.name for c in cycle.targets.constraints if c.missed}
    sentences = []
    for weakness in cycle.conditioning.weaknesses:
        cvs, mvs = [setup.cv.names[i] for i in weakness.cvs], [setup.mv.names[j] for j in weakness.mvs]
        if ill or missed.intersection(cvs):
            sentences.append(f"{', '.join(cvs)} can hardly be moved apart by {', '.join(mvs)}.")
    return " ".join(sentences)


def blank_decision(setup: Setup, modes: Modes) -> Decision:
    """For before the first snapshot."""

    def blank(kind: type[R], group: Group) -> R:
        count = len(group)
        columns: dict[str, Any] = {
            f.name: np.full((count, 0) if f.metadata["kind"] == "array" else count, np.nan) for f in fields(kind)[1:]
        }
        columns.update(status=(Status.BAD,) * count, reason=("Not read yet",) * count)
        return kind(group.names, **columns)

    results = blank(MvResults, setup.mv), blank(CvResults, setup.cv), blank(Results, setup.dv)
    return Decision({}, False, *results, (), modes.tripped, modes.mode, modes.request, modes.message)
