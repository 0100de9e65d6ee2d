"""The target stage while no limit is active: least squares in order of rank, which is linear."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Mask
from forerun.control.acquire import Screen, read
from forerun.control.aims import Aims
from forerun.control.conditioning import Conditioner, Conditioning
from forerun.control.estimators.estimator import Prediction
from forerun.control.predict import Observation
from forerun.control.setup import Setup
from forerun.control.snapshot import Snapshot
from forerun.control.structure import Structure
from forerun.control.targets.wishes import Wishes, WishList
from forerun.solvers.lexicographic import Hierarchy, solve


@dataclass(frozen=True)
class LinearTargets:
    """targets = base @ [u, Prediction.settled] + aims @ [ideals, set points] + previous @ last MV targets.

    The targets are the MVs', then the CVs'.
    """

    base: Array
    aims: Array
    previous: Array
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


def wishes_at(setup: Setup, u: Array, y: Array, K: Array) -> Wishes:
    """What is asked of the steady state while the plant rests at these scaled MVs and CVs."""
    unread = Screen(len(u)).check(setup.mv, *read(setup.mv, Snapshot({})))  # the targets look at no reading
    prediction = Prediction(np.tile(y, (setup.P + 1, 1)), np.where(setup.dynamics.ramps, 0.0, y))
    wishes = WishList(setup, Observation(unread, unread, unread, u, y, y, prediction), structure_of(setup), K)
    return wishes.gather(aims_of(setup), np.full(len(u) + len(y), np.nan), setup.settings.targets.enabled, False)


def linear_targets(setup: Setup) -> LinearTargets:
    structure, aims, n = structure_of(setup), aims_of(setup), len(setup.mv)
    conditioning = Conditioner().examine(setup, structure, aims)
    enabled, size = setup.settings.targets.enabled, n + len(setup.cv)
    base, aimed, origin = np.zeros((size, size)), np.eye(size), np.zeros((size, n))
    if enabled or conditioning.number > setup.settings.control.max_condition:
        # A level's target is its set point, and with targets off an MV's is its ideal.
        found = np.concatenate([np.full(n, enabled), ~setup.dynamics.ramps])
        base[found], aimed[found], origin[found] = (part[found] for part in _least_squares(setup, conditioning.K))
    # Least movement counts from the last target, but with targets off or for an averaging level, from the MV itself.
    averaging = setup.dynamics.ramps & ~np.isnan(setup.cv["averaging_time"])
    remembered = enabled & ~setup.K[averaging].any(axis=0)
    base[:, :n] += origin * ~remembered
    pulled = np.full(n, True) if enabled else ~np.isnan(aims.ideal)
    tracked = structure.in_service & ~np.isnan(aims.setpoint)
    return LinearTargets(base, aimed, origin * remembered, pulled, tracked, conditioning)


def _least_squares(setup: Setup, K: Array) -> tuple[Array, Array, Array]:
    """How the steady state follows the base, the aims and the origin of least movement, by the optimiser's solver."""
    u, y = (np.nan_to_num(group.scaled(group[key])) for group, key in ((setup.mv, "ideal"), (setup.cv, "setpoint")))
    wishes = wishes_at(setup, u, y, K)
    h, eye = wishes.hierarchy, np.eye(len(u) + len(y))
    kept = np.flatnonzero(h.low == h.high)
    met, still = np.zeros(len(kept)), np.zeros(len(h.start))
    equalities = Hierarchy(h.A[kept], met, met, h.weight[kept], h.level[kept], still, h.cost_level, still)
    # A row's bound is its aim less its variable's base. The last level is least movement.
    effect, variable = wishes.G @ solve(equalities).effect, eye[wishes.variable[kept]]
    entered = np.isin(np.array(wishes.aim, str)[kept], ("ideal", "setpoint"))
    staying = h.level[kept] == h.level.max(initial=0)
    return eye - effect @ variable, (effect * entered) @ variable, (effect * staying) @ variable[:, : len(u)]
