import numpy as np
import pytest

from forerun.config import load_config
from forerun.errors import InputError
from forerun.model import Lags, Model, Polynomials, StateSpace, StepTable, realise
from forerun.model.realisation import realise_together
from forerun.simulation.plants import linear_process


def tables(responses, inputs=("a", "b"), outputs=("x", "y")):
    return Model(inputs, outputs, "min", responses)


def system(period=None, before=(0.0, 0.0), after=(0.0, 0.0), shift=-1.5):
    rng = np.random.default_rng(3)
    A = rng.normal(size=(3, 3)) * 0.2 + (0.0 if period else shift * np.eye(3))
    B, C, D = rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), rng.normal(size=(2, 2))
    return tables(StateSpace(("a", "b"), ("x", "y"), A, B, C, D, np.array(before), np.array(after), period).responses)


MODELS = {
    "lags": tables(
        {
            ("x", "a"): Lags(2, (3, 5), (1,), delay=1.3),
            ("y", "a"): Lags(1, (4,)),
            ("y", "b"): Lags(-1, (2,), (3,), delay=1),
        }
    ),
    "gains": tables({("x", "a"): Lags(2), ("y", "b"): Lags(3, delay=0.7)}),
    "ramps": tables(
        {("x", "a"): Lags(0.2, (3,), integrating=True, delay=0.8), ("x", "b"): Lags(-0.1, integrating=True)}
    ),
    "steps": tables(
        {
            ("x", "a"): StepTable((0.1, 0.5, 0.9, 1.0), 0.7, delay=0.4),
            ("y", "a"): StepTable((0.0, 0.3, 0.5, 0.7), 1.1, delay=0.2, integrating=True),
            ("y", "b"): Polynomials((1, 2), (1, 0.4, 1, 0)),
        }
    ),
    "unstable": tables(
        {("x", "a"): Lags(1, (-9, 2), delay=0.3), ("x", "b"): Lags(2, (-9,)), ("y", "a"): Lags(1, (-9,), delay=1)}
    ),
    "continuous": system(),
    "delayed": system(before=(0.2, 1.0), after=(0.9, 1.0)),
    "delays that add up to a sample": system(before=(0.2, 0.0), after=(0.3, 0.1)),
    "growing": system(before=(0.2, 0.0), after=(0.0, 0.6), shift=0.0),
    "discrete": system(0.25, before=(0.25, 1.0), after=(0.75, 0.0)),
    "discrete at another rate": system(0.3, before=(0.3, 0.0)),
}


def simulated(realisation, u):
    x, y = np.zeros(len(realisation.A)), []
    for row in u:
        x = realisation.A @ x + realisation.B @ row
        y.append(realisation.C @ x)
    return np.array(y)


@pytest.mark.parametrize("name", MODELS)
def test_a_realisation_has_the_step_responses_of_its_model(name):
    model, factors = MODELS[name], np.array([[2.0, 4.0], [0.5, 1.0]])
    realisation = realise(model, 0.5, factors)
    steps = np.stack([simulated(realisation, np.tile(unit, (40, 1))) for unit in np.eye(2)], axis=2)
    np.testing.assert_allclose(steps, model.step_responses(0.5, 40)[1:] * factors, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("name", [name for name in MODELS if "another rate" not in name])
def test_a_realisation_follows_a_plant_that_integrates_by_its_own_means(name):
    u = np.random.default_rng(1).normal(size=(30, 2))
    process = linear_process(MODELS[name])
    process.start({"a": 0.0, "b": 0.0})
    truth = [process.advance(row, 0.5) or process.read() for row in u]
    np.testing.assert_allclose(simulated(realise(MODELS[name], 0.5), u), truth, rtol=1e-9, atol=1e-9)


def test_a_factor_on_one_response_of_a_state_space_model_leaves_the_others():
    model, factors = MODELS["delayed"], np.array([[1.0, 3.0], [1.0, 1.0]])
    step = simulated(realise(model, 0.5, factors), np.tile([0.0, 1.0], (20, 1)))
    np.testing.assert_allclose(step, model.step_responses(0.5, 20)[1:, :, 1] * [3, 1], atol=1e-10)


def test_responses_share_their_integrator_and_their_unstable_pole():
    assert np.isclose(np.linalg.eigvals(realise(MODELS["ramps"], 0.5).A), 1).sum() == 1
    one_input = MODELS["unstable"].select(["a"], ["x", "y"])
    one_output = MODELS["unstable"].select(["a", "b"], ["x"])
    for model in (one_input, one_output):
        assert (np.abs(np.linalg.eigvals(realise(model, 0.5).A)) > 1).sum() == 1


def test_responses_share_the_delay_line_of_their_input():
    model = load_config("wood-berry").model.select(["reflux", "steam"], ["xd", "xb"])
    assert len(realise(model, 1.0).A) == 4 + 7 + 3


def test_models_realised_together_get_the_same_states():
    short, long = (tables({("x", "a"): Lags(1, (3,), delay=delay)}) for delay in (1, 4))
    assert [len(one.A) for one in realise_together([short, long], 1.0)] == [5, 5]


def test_a_dead_time_of_too_many_samples_is_refused():
    with pytest.raises(InputError, match="sample_time is too short"):
        realise(tables({("x", "a"): Lags(1, delay=1e9)}), 1.0)
