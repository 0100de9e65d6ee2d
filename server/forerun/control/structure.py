"""Step 3: which variables take part in this cycle, and why the others do not."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Mask
from forerun.control.acquire import FAULT_WORDS, Readings
from forerun.control.decision import WORDS, Status
from forerun.control.follow import Follower, WindupMemory
from forerun.control.group import Group
from forerun.control.predict import Observation
from forerun.control.setup import Setup
from forerun.control.snapshot import Snapshot

Standing = dict[int, tuple[Status, str]]  # by index, the status and reason of each variable that is not simply ok


@dataclass(frozen=True)
class Structure:
    handed_over: Mask  # (MVs,): switched on, readable, and ours according to the DCS
    free: Mask  # (MVs,): moves are planned for these; the others act as feedforward
    wound_low: Mask
    wound_high: Mask
    u_low: Array  # (MVs,): the scaled limits, closed up to the present value where an MV cannot move
    u_high: Array
    in_service: Mask  # (CVs,)
    mv: Standing
    cv: Standing
    dv: Standing
    modelled: bool  # the model has a response to some MV, which a step test does not need
    lost_critical: str  # in words; empty if no critical variable is lost
    withheld_critical: str  # the same for a critical MV that the DCS has not handed over


def decide_structure(
    setup: Setup, snapshot: Snapshot, seen: Observation, follower: Follower, windup: WindupMemory, writing: bool
) -> Structure:
    mv, cv, dv = setup.mv, setup.cv, setup.dv
    manual = mv.among(snapshot.manual)
    wound_low, wound_high = mv.among(snapshot.wound_low), mv.among(snapshot.wound_high)
    ours = mv.flag("enabled") & ~manual
    deaf = follower.check(setup, seen.mv, ours & writing, wound_low, wound_high)
    available = mv.flag("enabled") & seen.mv.usable & ~deaf
    # Beside another controller no loop is ours, and predict should still show what we would do.
    free = available & ~manual if writing or ours.any() else available

    flagged, found = windup.bounds(seen.mv.held, wound_low, wound_high), follower.bounds()
    floor, ceiling = mv.scaled(np.where(np.isnan(flagged), found, flagged))
    u_low, u_high = np.fmin(np.fmax(mv.scaled([mv.low, mv.high]), floor), ceiling)

    mv_standing = _standing(
        mv,
        seen.mv,
        (Status.BAD, ~seen.mv.usable),
        (Status.MANUAL, manual),
        (Status.NOT_FOLLOWING, deaf),
        (Status.WOUND_HIGH, wound_high | ~np.isnan(found[1])),
        (Status.WOUND_LOW, wound_low | ~np.isnan(found[0])),
    )
    for j in (free & manual).nonzero()[0].tolist():
        mv_standing[j] = Status.MANUAL, "Not handed over by the DCS: moves are shown as if it were"
    cv_standing = _standing(cv, seen.cv, (Status.BAD, seen.cv.lost), (Status.PREDICTED, ~seen.cv.usable))
    dv_standing = _standing(dv, seen.dv, (Status.HELD, ~seen.dv.usable))
    lost = [
        *_critical(mv, seen.mv.lost | deaf | ~mv.flag("enabled"), mv_standing),
        *_critical(cv, seen.cv.lost | ~cv.flag("enabled"), cv_standing),
        *_critical(dv, seen.dv.lost | ~dv.flag("enabled"), dv_standing),
    ]
    return Structure(
        handed_over=ours & seen.mv.usable,
        free=free,
        wound_low=wound_low,
        wound_high=wound_high,
        u_low=np.where(free, u_low, seen.u),
        u_high=np.where(free, u_high, seen.u),
        in_service=cv.flag("enabled") & ~seen.cv.lost,
        mv=mv_standing,
        cv=cv_standing,
        dv=dv_standing,
        modelled=setup.dynamics.responds,
        lost_critical="; ".join(lost),
        withheld_critical=", ".join(mv.names[j] for j in (mv.flag("critical") & manual).nonzero()[0]),
    )


def _standing(group: Group, readings: Readings, *cases: tuple[Status, Mask]) -> Standing:
    """The first case that applies to a variable gives its status."""
    standing: Standing = {}
    for status, applies in ((Status.OFF, ~group.flag("enabled")), *cases):
        for i in applies.nonzero()[0].tolist():
            cause = FAULT_WORDS.get(int(readings.fault[i])) if status != Status.OFF else None
            standing.setdefault(i, (status, f"{WORDS[status]}: {cause}" if cause else WORDS[status]))
    return standing


def _critical(group: Group, lost: Mask, standing: Standing) -> list[str]:
    if not group["critical"].any():
        return []
    reasons = {group.names[i]: standing[i][1] for i in np.flatnonzero(group.flag("critical") & lost).tolist()}
    return [f"critical variable {name} is lost ({reason[0].lower()}{reason[1:]})" for name, reason in reasons.items()]
