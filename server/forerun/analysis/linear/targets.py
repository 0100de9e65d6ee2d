"""The target stage while no limit is active: least squares in order of rank, which is linear."""

from dataclasses import dataclass, replace

import numpy as np

from forerun.arrays import Array, Mask
from forerun.control.acquire import Readings
from forerun.control.aims import Aims
from forerun.control.conditioning import Conditioner, Conditioning
from forerun.control.estimators.estimator import Prediction
from forerun.control.predict import Observation
from forerun.control.setup import Setup
from forerun.control.structure import Structure
from forerun.control.targets.wishes import WishList
from forerun.solvers import lexicographic


@dataclass(frozen=True)
class LinearTargets:
    """targets = base @ [u, Prediction.settled] + aims @ [ideals, set points]. Both sides list MVs, then CVs."""

    base: Array
    aims: Array
    pulled: Mask  # (MVs,): those that have a target
    tracked: Mask  # (CVs,): those that have a set point
    conditioning: Conditioning


def structure_of(setup: Setup) -> Structure:
    """Every variable that is switched on takes part."""
    mv, nothing = setup.mv, np.zeros(len(setup.mv), bool)
    free = mv.flag("enabled")
    low, high = mv.scaled([mv.low, mv.high])
    return Structure(free, free, nothing, nothing, low, high, setup.cv.flag("enabled"), {}, {}, {}, True, "", "")


def aims_of(setup: Setup) -> Aims:
    return Aims(setup.mv["ideal"], setup.cv["setpoint"])


def at_rest(setup: Setup, u: Array, y: Array) -> Observation:
    """What a cycle sees of a plant that rests at these scaled MVs and CVs. The target stage looks at no reading."""
    none = np.zeros(0, bool)
    unread = Readings(np.zeros(0), np.zeros(0), np.zeros(0, np.intp), none, none, none)
    prediction = Prediction(np.tile(y, (setup.P + 1, 1)), np.where(setup.dynamics.ramps, 0.0, y))
    return Observation(unread, unread, unread, u, y, y, prediction)


def linear_targets(setup: Setup) -> LinearTargets:
    structure, aims, n = structure_of(setup), aims_of(setup), len(setup.mv)
    conditioning = Conditioner().examine(setup, structure, aims)
    enabled, size = setup.settings.targets.enabled, n + len(setup.cv)
    base, aimed = np.zeros((size, size)), np.eye(size)
    if enabled or conditioning.number > setup.settings.control.max_condition:
        # A level's target is its set point, and with targets off an MV's is its ideal.
        found = np.concatenate([np.full(n, enabled), ~setup.dynamics.ramps])
        base[found], aimed[found] = (matrix[found] for matrix in _least_squares(setup, structure, conditioning.K))
    pulled = np.full(n, True) if enabled else ~np.isnan(aims.ideal)
    return LinearTargets(base, aimed, pulled, structure.in_service & ~np.isnan(aims.setpoint), conditioning)


def _least_squares(setup: Setup, structure: Structure, K: Array) -> tuple[Array, Array]:
    """Asks the optimiser's own solver how the steady state follows each wish that is an equality."""
    mv, cv, aims = setup.mv, setup.cv, aims_of(setup)
    u, y = (np.nan_to_num(group.scaled(aim)) for group, aim in ((mv, aims.ideal), (cv, aims.setpoint)))
    size = len(u) + len(y)
    wishes = WishList(setup, at_rest(setup, u, y), structure, K).gather(
        aims, np.full(size, np.nan), setup.settings.targets.enabled
    )
    h = wishes.hierarchy
    kept, n = np.flatnonzero(h.low == h.high), len(h.start)
    zero = np.zeros(len(kept))
    equalities = replace(
        h,
        A=h.A[kept],
        low=zero,
        high=zero,
        weight=h.weight[kept],
        level=h.level[kept],
        cost=np.zeros(n),
        start=np.zeros(n),
    )
    effect = wishes.G @ lexicographic.solve(equalities).effect
    # A row's bound is its aim less its variable's base. The last rows, least movement, aim at the base itself.
    variable = np.eye(size)[wishes.variable[kept]]
    staying = h.level[kept] == h.level.max(initial=0)
    entered = np.isin(np.array(wishes.aim, str)[kept], ("ideal", "setpoint"))
    return np.eye(size) - effect @ (variable * ~staying[:, None]), effect @ (variable * entered[:, None])
