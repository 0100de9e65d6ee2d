import json

import numpy as np
import pytest

from benchmarks.robust import RANGES
from forerun import InputError, load_config, load_model, simulate
from forerun.model import Log, Ph
from forerun.simulation.linearisation import linearize
from forerun_plants import builtin
from tests.support.basics import forerun

TANK = """
import numpy as np
from forerun_plants.ode import OdeProcess

class Tank(OdeProcess):
    inputs, outputs, states, time_unit = ["inflow"], ["level"], ["height"], "min"
    nominal = {"inflow": 2.0, "height": 3.0}
    defaults = {"outlet": 1.0, "area": 5.0}
    reading_delay = 0.5

    def derivative(self, x, u):
        return (u - self.parameters["outlet"] * np.sqrt(x)) / self.parameters["area"]

    def measure(self, x):
        return 10 * x
"""


def test_a_users_own_plant_is_linearised_with_a_vertex_for_each_corner(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    out = tmp_path / "model.toml"
    arguments = "linearize", "tank:Tank", "--out", out, "--at", "inflow=3", "--range", "outlet=0.8..1.2", "--json"
    result = json.loads(forerun(*arguments, "--range", "area=4..6").stdout)
    model = load_model(out)
    # At height 9, the outflow's slope is outlet / 6.
    assert model.operating_point == pytest.approx({"inflow": 3, "level": 90})
    assert model.responses["level", "inflow"].delay == 0.5
    assert (model.gains[0, 0], model.state_space.A[0, 0]) == pytest.approx((60, -1 / 30))
    assert len(model.alternatives) == 4
    for corner, vertex in zip(result["vertices"], model.alternatives, strict=True):
        assert vertex.state_space.A[0, 0] == pytest.approx(-corner["outlet"] / 6 / corner["area"])
    again = forerun(*arguments)
    assert (again.returncode, "--force" in again.stderr) == (2, True)


def test_the_column_has_its_published_gains_and_a_transform_changes_their_units():
    model = linearize(builtin.plant("column"), transforms={"xb": Log(), "boilup": Log()}).model
    published = np.array([[0.875, -0.862], [1.085, -1.098]])
    np.testing.assert_allclose(model.gains[:, :2], published * [1, 3.20629] / [[1], [0.01]], rtol=0.002)


def test_the_bundled_models_are_their_plants_linearised():
    plant = builtin.plant("reactor")
    reactor = linearize(plant, at=dict(plant.nominal), ranges=RANGES)
    neutraliser = linearize(builtin.plant("neutraliser"), transforms={f"ph{k}": Ph() for k in (1, 2, 3)})
    assert "temperature" in reactor.drift
    assert not neutraliser.drift
    for name, found in (("reactor", reactor.model), ("neutraliser", neutraliser.model)):
        model = load_config(name).model
        for one, other in zip((model, *model.alternatives), (found, *found.alternatives), strict=True):
            np.testing.assert_allclose(one.step_responses(1, 30), other.step_responses(1, 30), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("plant", "keys", "words"),
    [
        (dict, {}, "no equations"),
        (
            builtin.plant("reactor"),
            {"at": {"fed": 1}, "ranges": {"enthalpy": (2, 1)}},
            "(?s)Did you mean feed.*lower end",
        ),
        (builtin.plant("reactor"), {"parameters": {"speed": 1}}, "no parameter speed"),
        (builtin.plant("reactor"), {"at": {"glycol": 0}, "transforms": {"glycol": Log()}}, "no finite slope"),
    ],
)
def test_what_cannot_be_linearised_is_refused(plant, keys, words):
    with pytest.raises(InputError, match=words):
        linearize(plant, **keys)


def test_a_state_space_plant_takes_gain_errors_that_keep_it_one_system():
    config = load_config("reactor", {"robust.form": "nominal"})
    scenario = {"duration": 1.5, "event": [{"time": 0, "plant": {"feed_temperature": 300.1}}]}
    runs = [simulate(config, scenario | errors) for errors in ({}, {"gain_factor": {"feed_temperature": 2}})]
    assert runs[1].truth["temperature"][1] - 343.1 == pytest.approx(2 * (runs[0].truth["temperature"][1] - 343.1))
    with pytest.raises(InputError, match="cannot be changed one by one"):
        simulate(config, scenario | {"gain_factor": {"temperature.feed": 2}})
