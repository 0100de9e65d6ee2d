"""A state-space model of a nonlinear plant about one point, and its vertices for parameters that are uncertain."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.model import SECONDS, Model, StateSpace, Transform
from forerun_plants.ode import OdeProcess
from forerun_plants.process import PlantError

MAX_UNCERTAIN = 8  # parameters; each doubles the vertices
_STEP = 1e-3  # of each variable's size. Extrapolation leaves an error near its fourth power


@dataclass(frozen=True)
class Linearisation:
    model: Model  # its alternatives are the vertices
    vertices: tuple[Mapping[str, float], ...]  # the uncertain parameters of each
    drift: Mapping[str, float]  # dx/dt of each state that is not at rest at the point


def linearize(
    plant: Callable[..., object],
    at: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    transforms: Mapping[str, Transform] | None = None,
) -> Linearisation:
    """`plant` is a subclass of OdeProcess. `at` gives inputs and states: the others are nominal, and at rest.

    A vertex has each parameter at one end of its range. All are taken at the nominal plant's point, so that their
    states are the same.
    """
    at, parameters, ranges, transforms = at or {}, parameters or {}, ranges or {}, transforms or {}
    if not (isinstance(plant, type) and issubclass(plant, OdeProcess)):
        raise InputError(
            "The plant has no equations to linearise. Derive its class from forerun_plants.ode.OdeProcess, or step "
            "it in mode test and use forerun identify."
        )
    try:
        nominal = plant(**parameters)
        if problems := list(_problems(nominal, at, ranges, transforms)):
            raise InputError(*problems)
        u = np.array([at.get(name, nominal.nominal[name]) for name in nominal.inputs], float)
        nominal.start({**dict(zip(nominal.inputs, u.tolist(), strict=True)), **at})
        x = nominal.x
        corners = [dict(zip(ranges, ends, strict=True)) for ends in itertools.product(*ranges.values()) if ends]
        first, *others = (_about(plant(**{**parameters, **corner}), x, u, transforms) for corner in [{}, *corners])
        rate = np.asarray(nominal.derivative(x, u))
    except (InputError, PlantError) as error:
        raise InputError(*error.args) from None
    except Exception as error:  # the user's own code can raise anything
        raise InputError(f"The plant's own code failed: {type(error).__name__}: {error}.") from error
    system = first.state_space
    still = 1e-8 * np.abs(system.A) @ _sizes(nominal, nominal.states, x) if system else 0.0
    drift = {nominal.states[k]: float(rate[k]) for k in np.flatnonzero(np.abs(rate) > still).tolist()}
    return Linearisation(replace(first, alternatives=tuple(others)), tuple(corners), drift)


def _problems(
    plant: OdeProcess,
    at: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
    transforms: Mapping[str, object],
) -> Iterator[str]:
    for option, given, what, known in (
        ("--at", at, "an input or a state", [*plant.inputs, *plant.states]),
        ("--range", ranges, "a parameter", list(plant.parameters)),
        ("--transform", transforms, "an input or an output", [*plant.inputs, *plant.outputs]),
    ):
        for name in (name for name in given if name not in known):
            yield f"{option} names {name}, which is not {what} of the plant. {suggest(name, known)}"
    for name, (low, high) in ranges.items():
        if not low < high:
            yield f"--range {name} goes from {low:g} to {high:g}. Give the lower end first."
    if len(ranges) > MAX_UNCERTAIN:
        yield f"--range is given {len(ranges)} times, and each doubles the vertices. Keep at most {MAX_UNCERTAIN}."
    if plant.time_unit not in SECONDS:
        yield f"The plant's time_unit is {plant.time_unit!r}. Make it s, min or h."


def _about(plant: OdeProcess, x: Array, u: Array, transforms: Mapping[str, Transform]) -> Model:
    def transformed(names: tuple[str, ...], values: Array) -> Array:
        pairs = zip(names, values, strict=True)
        return np.array([transforms[name].forward(value) if name in transforms else value for name, value in pairs])

    inputs, outputs, states = tuple(plant.inputs), tuple(plant.outputs), tuple(plant.states)
    x_size, u_size = _sizes(plant, states, x), _sizes(plant, inputs, u)
    with np.errstate(all="ignore"):
        A = _jacobian(lambda x: plant.derivative(x, u), x, x_size)
        B = _jacobian(lambda u: plant.derivative(x, u), u, u_size)
        B /= np.diag(_jacobian(lambda u: transformed(inputs, u), u, u_size))
        C = _jacobian(lambda x: transformed(outputs, plant.measure(x)), x, x_size)
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C)):
        raise InputError("The plant's equations or transforms have no finite slope at this point. Move it with --at.")
    delays = np.zeros(len(inputs)), np.full(len(outputs), float(plant.reading_delay))
    system = StateSpace(inputs, outputs, A, B, C, np.zeros((len(C), len(u))), *delays, states=states)
    if not system.responses:
        raise InputError("No input moves an output at this point. Move it with --at.")
    point = dict(zip(inputs + outputs, [*u.tolist(), *map(float, plant.measure(x))], strict=True))
    return Model(inputs, outputs, plant.time_unit, system.responses, transforms, point)  # type: ignore[arg-type]


def _sizes(plant: OdeProcess, names: Sequence[str], values: Array) -> Array:
    size = np.maximum(np.abs(values), [abs(plant.nominal[name]) for name in names])
    return np.where(size > 0, size, 1.0)


def _jacobian(function: Callable[[Array], Array], point: Array, size: Array) -> Array:
    """Central differences at two steps, extrapolated to none (Richardson)."""

    def slope(step: Array) -> Array:
        return np.asarray(np.subtract(function(point + step), function(point - step)) / (2 * step.sum()))

    slopes = np.column_stack([(4 * slope(step / 2) - slope(step)) / 3 for step in np.diag(_STEP * size)])
    # What is only rounding would couple states that have nothing to do with each other.
    slopes[np.abs(slopes * size) < 1e-12 * np.abs(slopes * size).max(axis=1, keepdims=True)] = 0.0
    return np.array([[float(f"{value:.10g}") for value in row] for row in slopes])
