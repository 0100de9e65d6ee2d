"""Whether each loop's working set point follows what is written to it, and how far it can."""

import numpy as np

from forerun.arrays import Array, Mask
from forerun.control.acquire import Readings
from forerun.control.memory import Stateful
from forerun.control.setup import Setup

PROBE_CYCLES = 10
WINDUP_CYCLES = 60


class Follower(Stateful):
    """A loop that ignores writes is dropped. A tiny move now and then, up and down in turn, finds it back."""

    STATE = ("before", "written", "ignored", "dropped_for")

    def __init__(self, count: int) -> None:
        self.before = np.full(count, np.nan)  # the working set point when we last wrote, in engineering units
        self.written = np.full(count, np.nan)
        self.ignored = np.zeros(count)  # writes in a row
        self.dropped_for = np.zeros(count)  # cycles

    def wrote(self, before: Array, written: Array) -> None:
        """NaN stands for an MV that was not written."""
        self.before, self.written = before, written

    def forget(self) -> None:
        """The last writes may not have been sent, so they prove nothing."""
        self.written = np.full(len(self.written), np.nan)

    def check(self, setup: Setup, mv: Readings, ours: Mask, wound_low: Mask, wound_high: Mask) -> Mask:
        """Returns the loops that do not follow. Taking a loop away and handing it back clears its record."""
        if not (self.ignored.any() or (np.abs(mv.held - self.written) > 0).any()):
            self.forget()
            return np.zeros(len(ours), bool)
        tolerance = _tolerance(setup, mv.held)
        asked, error = self.written - self.before, np.abs(mv.held - self.written)
        excused = ~mv.usable | (wound_low & (asked < 0)) | (wound_high & (asked > 0))
        # A loop that ramps its set point, and has come a quarter of the way, does follow.
        ignored = ~excused & (error > tolerance) & (error > 0.75 * np.abs(asked))
        followed = ~excused & ~ignored & (np.abs(asked) > tolerance)
        self.ignored = np.where(followed | ~ours, 0.0, self.ignored + ignored)
        dropped = self.ignored >= setup.mv["follow_cycles"]
        self.dropped_for = np.where(dropped, self.dropped_for + 1, 0.0)
        self.forget()
        return np.asarray(dropped)

    def probes(self, setup: Setup, mv: Readings) -> Array:
        """The move to try on each dropped loop in this cycle, in engineering units; NaN for none."""
        due = (self.dropped_for > 0) & (self.dropped_for % PROBE_CYCLES == 0)
        if not due.any():
            return np.full(len(due), np.nan)
        size = np.maximum(2 * _tolerance(setup, mv.held), np.maximum(setup.mv["min_move"], setup.mv["resolution"]))
        return np.where(due, np.where(self.dropped_for % (2 * PROBE_CYCLES), 1.001, -1.001) * size, np.nan)


def _tolerance(setup: Setup, u: Array) -> Array:
    mv = setup.mv
    move = np.minimum(np.minimum(mv.move_up, mv.move_down), setup.reach * mv.unit_size(mv.scaled(u)) / 10)
    return mv.get("follow_tolerance", 0.01 * move + 1e-6 * np.abs(u))  # a Float tag keeps seven digits


class WindupMemory(Stateful):
    """A step back from a clamp clears the wind-up flag. Were the clamp then forgotten, the target would leap past it
    and the loop wind up again, for ever. So its place is kept for a while, unless the flag clears on the spot."""

    STATE = ("place", "age")

    def __init__(self, count: int) -> None:
        self.place = np.full((2, count), np.nan)  # where each loop last wound up, low and high, in engineering units
        self.age = np.zeros((2, count))

    def bounds(self, u: Array, wound_low: Mask, wound_high: Mask) -> Array:
        """(2, MVs): how low and how high wind-up lets each loop go; NaN where it does not matter."""
        wound = np.array([wound_low, wound_high])
        self.age = np.where(wound, 0.0, self.age + 1)
        stepped_back = np.array([u > self.place[0], u < self.place[1]]) & (self.age <= WINDUP_CYCLES)
        self.place = np.where(wound, u, np.where(stepped_back, self.place, np.nan))
        return self.place
