"""The controller while no limit is active, as one linear system, and the loop that it closes round a plant."""

from forerun.analysis.linear.controller import LinearController
from forerun.analysis.linear.loop import Loop, spectral_radius

__all__ = ["LinearController", "Loop", "spectral_radius"]
