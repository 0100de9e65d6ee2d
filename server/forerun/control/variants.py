"""The controller's setup as it would be for each of its model's alternatives."""

from weakref import WeakKeyDictionary

from forerun.control.setup import Setup
from forerun.model import Model

_LATEST: WeakKeyDictionary[Model, tuple[object, tuple[Setup, ...]]] = WeakKeyDictionary()


def variant_setups(setup: Setup) -> tuple[Setup, ...]:
    """All have the nominal prediction horizon. Each takes over from the one before it what is still the same."""
    variants = setup.source.variants
    made_for, before = _LATEST.get(setup.source, (None, ()))
    if made_for is not setup.settings:
        control = setup.settings.control.model_copy(update={"prediction_horizon": setup.P})
        settings = setup.settings.model_copy(update={"control": control})
        before = tuple(Setup(settings, one, before[k] if before else None) for k, one in enumerate(variants))
        _LATEST[setup.source] = setup.settings, before
    return before
