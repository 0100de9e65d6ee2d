"""The scaled model in state-space form, as the Kalman estimator and the laws that use its state see it.

With the inputs and disturbances held, the next change of state dx decides the whole future:

    x(k + j) = (x - e) + j Pi dx + A^j e,    e = -Z dx.

Pi projects on the integrators, and Z inverts I - A on the other modes. So e is the distance from equilibrium.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from forerun import limits
from forerun.arrays import Array
from forerun.control.setup import Setup
from forerun.errors import InputError
from forerun.model import Model, Realisation
from forerun.model.modes import Modes, modes, powers
from forerun.model.realisation import ON_THE_CIRCLE, lasting, realise_together

_LATEST: WeakKeyDictionary[Model, "StateModel"] = WeakKeyDictionary()


class StateModel:
    """Its inputs are the MVs, the DVs, and then the unmeasured inputs that the estimator is told to follow."""

    def __init__(self, setup: Setup) -> None:
        source, settings = setup.source, setup.settings
        self.inputs = (*setup.model.inputs, *unmeasured_inputs(setup))
        self.P, self._makeup = setup.P, _makeup(setup)
        sources = (source, *source.variants) if settings.control.law == "robust-lmi" else (source,)
        models = [one.select(self.inputs, setup.cv.names).converted(settings.time_unit) for one in sources]
        self.input_scale = _input_scales(setup, models[0])
        factors = self.input_scale / setup.cv["scale"][:, None]
        factors[:, : len(setup.model.inputs)] = setup.dynamics.factors
        nominal, *others = realise_together(models, settings.sample_time, factors)
        _check_size(len(nominal.A), setup)
        size = _state_sizes(nominal, setup.P)
        nominal = _rescaled(nominal, size)
        self.A, self.B, self.C, self.sensed = nominal.A, nominal.B, nominal.C, nominal.sensed
        # The nominal model and the alternatives that have the same states.
        self.vertices = [nominal, *(_rescaled(other, size) for other in others if len(other.A) == len(size))]

        settles = models[0].stable and not models[0].ramps.any()
        empty = Modes(np.zeros((0, 0)), np.zeros((len(size), 0)), np.zeros((0, len(size))))
        self.integrators = empty if settles else modes(self.A, _integrates)
        self.growing = empty if models[0].stable else modes(self.A, lambda z: lasting(z) and not _integrates(z))
        if not np.allclose(self.integrators.A, np.eye(len(self.integrators)), atol=10 * ON_THE_CIRCLE):
            raise InputError("model has a response that integrates twice. Put a slow lag in place of one integrator.")
        self.Pi = self.integrators.V @ self.integrators.W
        self.Z = np.linalg.inv(np.eye(len(size)) - self.A + self.Pi) - self.Pi

    def fits(self, setup: Setup) -> bool:
        return self._makeup == _makeup(setup)

    @cached_property
    def rise(self) -> Array:
        """(P + 1, CVs, n): y(k + j) = y(k) + rise[j] dx."""
        steps = powers(self.A.T, self.C.T, self.P).transpose(0, 2, 1)
        return np.concatenate([np.zeros((1, *self.C.shape)), np.cumsum(steps, axis=0)])

    @cached_property
    def level(self) -> Array:
        """(CVs, n): y(k) + level dx is the equilibrium, or where a ramp's straight line stands now."""
        return self.C @ self.Z

    @cached_property
    def slope(self) -> Array:
        """(CVs, n): the final slope per sample is slope dx."""
        return self.C @ self.Pi


def state_model(setup: Setup) -> StateModel:
    """It outlasts the entries that do not change it. Raises InputError for a model that has none."""
    latest = _LATEST.get(setup.source)
    if latest is None or not latest.fits(setup):
        latest = _LATEST[setup.source] = StateModel(setup)
    return latest


def _makeup(setup: Setup) -> tuple[object, ...]:
    """All that a state model depends on."""
    settings = setup.settings
    scales = setup.dynamics.factors.tobytes(), setup.cv["scale"].tobytes()
    timing = settings.sample_time, settings.time_unit, setup.P
    polytope = settings.control.law == "robust-lmi"
    return setup.source.fingerprint, setup.names, unmeasured_inputs(setup), scales, timing, polytope


def unmeasured_inputs(setup: Setup) -> tuple[str, ...]:
    named = setup.settings.estimator.named
    return tuple(name for name in setup.source.inputs if name in named and name not in setup.model.inputs)


def _integrates(eigenvalue: complex) -> bool:
    return abs(eigenvalue - 1) < ON_THE_CIRCLE


def _input_scales(setup: Setup, model: Model) -> Array:
    """An unmeasured input has no scale of its own. It gets the step that moves some CV by its scale within P."""
    unmeasured = model.select(model.inputs[len(setup.model.inputs) :], model.outputs)
    steps = unmeasured.step_responses(setup.settings.sample_time, setup.P) / setup.cv["scale"][:, None]
    effect = np.abs(steps).max(axis=(0, 1))
    return np.concatenate([setup.mv["scale"], setup.dv["scale"], 1 / np.where(effect > 0, effect, 1.0)])


def _check_size(states: int, setup: Setup) -> None:
    if states > limits.MAX_KALMAN_STATES or 10 * states * setup.P * len(setup.cv) > limits.MAX_MATRIX_ENTRIES:
        raise InputError(
            f"estimator.kind is kalman, and this model takes {states:,} states over {setup.P:,} samples, which is too "
            "many. Lengthen sample_time, shorten control.prediction_horizon, or use bias."
        )


def _state_sizes(one: Realisation, samples: int) -> Array:
    """(n,): what moves a CV by its scale; for a state that no CV shows at once, the most that an input pulse does."""
    shown = np.abs(one.sensed).max(axis=0, initial=0.0)
    pulsed = np.abs(powers(one.A, one.B, min(len(one.A), samples, 50))).max(axis=(0, 2), initial=0.0)
    size = np.where(pulsed > 1e-30, pulsed, 1.0)
    return np.asarray(np.divide(1.0, shown, out=size, where=shown * size > 1e-6))


def _rescaled(one: Realisation, size: Array) -> Realisation:
    return Realisation(one.A * size / size[:, None], one.B / size[:, None], one.C * size, one.sensed * size)
