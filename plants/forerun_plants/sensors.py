"""What stands between a true value and its reading: noise and faults."""

import math
import zlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Reading:
    """A value in engineering units, and the quality that the DCS gives it. A NaN can come marked good."""

    value: float
    good: bool = True


class Sensor:
    """Each sensor draws from its own stream, so that adding noise to one leaves the others' as it was."""

    def __init__(self, name: str, noise: float, seed: int) -> None:
        self.noise = noise  # standard deviation
        self.failure: Reading | None = None  # shown instead of the measurement
        self._random = np.random.default_rng([seed, zlib.crc32(name.encode())])
        self.sample()

    def sample(self) -> None:
        self._error = self.noise * self._random.standard_normal() if self.noise else 0.0

    def read(self, true: float) -> Reading:
        return self.failure or Reading(true + self._error)

    def fail(self, fault: str, true: float) -> None:
        frozen = Reading(true + self._error)
        self.failure = {"bad": Reading(math.nan, good=False), "nan": Reading(math.nan), "frozen": frozen}[fault]
