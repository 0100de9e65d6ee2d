"""Plant data, from files as people have them to equally spaced samples."""

from forerun.identification.data.read import ReadOptions, read_samples
from forerun.identification.data.samples import Samples, Series, on_grid
from forerun.identification.data.times import Clock

__all__ = ["Clock", "ReadOptions", "Samples", "Series", "on_grid", "read_samples"]
