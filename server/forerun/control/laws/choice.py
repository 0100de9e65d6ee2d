"""The control law that the settings ask for."""

from collections.abc import Iterator

from forerun.control.laws.dmc import DmcLaw
from forerun.control.laws.law import Law
from forerun.control.settings import Settings
from forerun.control.setup import Setup
from forerun.model import Model


def make_law(setup: Setup) -> Law:
    return DmcLaw(setup)


def law_mismatches(settings: Settings, model: Model) -> Iterator[str]:
    """What this law cannot honour. The model is the controlled part. Runs at each entry, so it must be quick."""
    if settings.control.law != "dmc":
        yield f"control.law is {settings.control.law}, which this version does not have. Use dmc."


def law_cautions(settings: Settings, model: Model) -> Iterator[str]:
    yield from ()
