"""Step 5: the steady state to make for."""

from forerun.control.targets.optimiser import Optimiser, Targets

__all__ = ["Optimiser", "Targets"]
