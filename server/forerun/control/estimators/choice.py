"""The estimator that the settings ask for."""

from collections.abc import Iterator

from forerun.control.estimators.bias import BiasEstimator
from forerun.control.estimators.estimator import Estimator
from forerun.control.settings import Settings
from forerun.control.setup import Setup
from forerun.model import Model


def make_estimator(setup: Setup) -> Estimator:
    return BiasEstimator(setup)


def estimator_mismatches(settings: Settings, model: Model) -> Iterator[str]:
    """What this estimator cannot do. The model is the controlled part. Runs at each entry, so it must be quick."""
    if not model.stable:
        pairs = [f"{u} to {y}" for (y, u), response in model.responses.items() if not response.stable]
        yield (
            f"estimator.kind is bias, which needs a stable model, and the response from {pairs[0]} is not. "
            "Check the signs in its denominator."
        )


def estimator_cautions(settings: Settings, model: Model) -> Iterator[str]:
    yield from ()
