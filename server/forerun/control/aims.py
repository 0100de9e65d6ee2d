"""The set points and ideals in force: an optimiser's while they are fresh, and otherwise the operator's."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.control.memory import Stateful
from forerun.control.setup import Setup

TIMEOUT_SAMPLES = 60


@dataclass(frozen=True)
class Aims:
    """In engineering units; NaN where there is none."""

    ideal: Array  # (MVs,)
    setpoint: Array  # (CVs,)


class ExternalAims(Stateful):
    STATE = ("values", "age")

    def __init__(self, setup: Setup) -> None:
        self._names = setup.mv.names + setup.cv.names
        self.values = np.full(len(self._names), np.nan)
        self.age = np.zeros(len(self._names))  # in samples

    def enter(self, name: str, value: float) -> None:
        i = self._names.index(name)
        self.values[i], self.age[i] = value, 0.0

    def in_force(self, setup: Setup, missed: int) -> Aims:
        """Called once a cycle."""
        settings, mv, cv = setup.settings, setup.mv, setup.cv
        timeout = settings.targets.external_timeout or TIMEOUT_SAMPLES * settings.sample_time
        self.values = np.where((self.age + missed) * settings.sample_time < timeout, self.values, np.nan)
        self.age = self.age + missed + 1
        ideal, setpoint = self.values[: len(mv)], self.values[len(mv) :]
        return Aims(
            np.where(np.isnan(ideal), mv["ideal"], ideal), np.where(np.isnan(setpoint), cv["setpoint"], setpoint)
        )
