import control
import numpy as np
import pytest
from scipy import signal

from forerun.config import load_model, write_model
from forerun.errors import InputError
from forerun.history.packing import pack_model, unpack_model
from forerun.model import Lags, Model, Ph

# A level that integrates its inflow, which lags the valve; a temperature that runs away with the heater.
FILE = """
format = 1
time_unit = "min"
inputs = ["valve", "heater"]
outputs = ["flow", "level", "temperature"]

[state_space]
states = ["flow", "level", "temperature"]
a = [[-0.25, 0, 0], [0.1, 0, 0], [0, 0, 0.05]]
b = [[0.5, 0], [0, 0], [0, 1]]
c = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
input_delays = { valve = 1.5 }
output_delays = { level = 0.25 }
"""


def loaded(tmp_path, text=FILE):
    (tmp_path / "model.toml").write_text(text)
    return load_model(tmp_path / "model.toml")


def mixed(model):
    """The same plant in states that hide its structure."""
    one, T = model.state_space, np.random.default_rng(0).normal(size=(3, 3))
    system = signal.StateSpace(T @ one.A @ np.linalg.inv(T), T @ one.B, one.C @ np.linalg.inv(T), one.D)
    delays = {"input_delays": {"valve": 1.5}, "output_delays": {"level": 0.25}}
    return Model.from_system(system, model.inputs, model.outputs, time_unit="min", **delays)


@pytest.mark.parametrize("form", [lambda model: model, mixed])
def test_each_pair_is_a_response_that_knows_only_its_own_modes(tmp_path, form):
    model = form(loaded(tmp_path))
    same = {
        ("flow", "valve"): Lags(2, (4,), delay=1.5),
        ("level", "valve"): Lags(0.2, (4,), integrating=True, delay=1.75),
        ("temperature", "heater"): Lags(-20, (-20,)),
    }
    for pair, expected in same.items():
        response = model.responses[pair]
        assert (response.ramps, response.stable) == (expected.ramps, expected.stable)
        assert response.final == pytest.approx(expected.final)
        assert response.settling_time(0.01) == pytest.approx(expected.settling_time(0.01), rel=0.02)
        np.testing.assert_allclose(response.step_response(1, 30), expected.step_response(1, 30), atol=1e-9)
    assert model.ramps.tolist() == [False, True, False]
    assert model.select(["valve", "heater"], ["flow", "level"]).stable


def test_a_part_in_another_time_unit_is_still_one_system(tmp_path):
    model = loaded(tmp_path)
    part = model.select(["valve"], ["level", "flow"]).converted("s")
    assert part.state_space.input_delays.tolist() == [90]
    assert part.state_space.A[0, 0] == pytest.approx(-0.25 / 60)
    np.testing.assert_allclose(part.step_responses(60, 9)[:, 1, 0], model.step_responses(1, 9)[:, 0, 0], atol=1e-12)


def test_a_model_comes_back_the_same_from_its_file_and_from_the_record(tmp_path):
    model = loaded(tmp_path)
    write_model(model, tmp_path / "copy.toml")
    assert load_model(tmp_path / "copy.toml").fingerprint == model.fingerprint
    assert loaded(tmp_path, FILE.replace("0.05", "0.050000000001")).fingerprint != model.fingerprint
    in_hours = model.converted("h")
    assert unpack_model(pack_model(in_hours)).fingerprint == in_hours.fingerprint


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[0, 0], [0, 1]]", "[0, 1]]", r"state_space.b must have a row for each state \(3\)"),
        ("valve = 1.5", "valv = 1.5", "Did you mean valve"),
        ("[state_space]", "[state_space]\nsample_time = 1", "not a whole number of samples"),
        ("[state_space]", "[response.flow.valve]\ngain = 1\n[state_space]", "both given"),
        ('states = ["flow", ', "states = [", "has 2 names"),
    ],
)
def test_mistakes_in_the_table_are_named(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        loaded(tmp_path, FILE.replace(old, new))


LAG = control.tf([3], [10, 1])


@pytest.mark.parametrize(
    "system",
    [
        LAG,
        control.ss(LAG),
        control.c2d(LAG, 0.5),
        control.c2d(control.ss(LAG), 1),
        signal.lti([3], [10, 1]),
        signal.lti([], [-0.1], 0.3),
        signal.lti([3], [10, 1]).to_ss(),
        signal.dlti([-3 * np.expm1(-0.025)], [1, -np.exp(-0.025)], dt=0.25),
    ],
)
def test_systems_of_other_libraries_are_taken(system):
    model = Model.from_system(system, ["u"], ["y"], time_unit="min", input_delays={"u": 2})
    expected = -3 * np.expm1(-np.maximum(np.arange(21) - 2, 0) / 10)
    np.testing.assert_allclose(model.step_responses(1, 20)[:, 0, 0], expected, atol=1e-10)
    assert model.gains[0, 0] == pytest.approx(3)


def test_a_python_control_system_brings_its_names():
    system = control.tf([[[1], [0]]], [[[2, 1], [1]]], inputs=["steam", "feed"], outputs=["top"])
    assert list(Model.from_system(system, time_unit="s").responses) == [("top", "steam")]
    assert Model.from_system(LAG, time_unit="s").inputs == ("u1",)


@pytest.mark.parametrize(
    ("system", "inputs", "words"),
    [
        ("1/(s+1)", None, "not a linear system"),
        (control.tf([1], [1, -0.5], True), None, "sample time is not given"),
        (control.tf([1, 1], [1]), None, "higher power"),
        (LAG, ["a", "b"], "list of 1 names"),
    ],
)
def test_what_is_no_usable_system_is_refused(system, inputs, words):
    with pytest.raises(InputError, match=words):
        Model.from_system(system, inputs, time_unit="s")


def test_the_ph_transform_is_the_excess_of_base():
    np.testing.assert_allclose(Ph().forward([2, 7, 8]), [1e-12 - 1e-2, 0, 1e-6 - 1e-8], atol=1e-17)
    np.testing.assert_allclose(Ph().inverse(Ph().forward([-1, 6.9, 15])), [-1, 6.9, 15])
