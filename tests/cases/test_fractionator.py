import numpy as np
import pytest

from forerun import load_config, simulate

MVS = ("top_draw", "side_draw", "bottom_duty")
CVS = ("top_end_point", "side_end_point", "bottom_reflux_temperature")
# The linear programme's answer on each true plant, from an independent implementation.
OPTIMA = {
    1: (0.006, -0.036, -0.218),
    2: (0.500, 0.055, 0.078),
    3: (0.500, -0.168, -0.215),
    4: (0.434, -0.152, -0.341),
    5: (0.500, 0.057, 0.039),
}


def assert_settled_at(result, optimum):
    for name, value in zip(MVS, optimum, strict=True):
        assert result[f"mv.{name}.value"][-25:] == pytest.approx(value, abs=0.005), name
    for name in CVS[:2]:
        assert result.truth[name][-25:] == pytest.approx(0, abs=0.005), name
    assert result.truth[CVS[2]][-25:].min() > -0.505


@pytest.mark.parametrize("plant", OPTIMA)
def test_one_controller_ends_at_the_optimum_of_each_plant(plant):
    result = simulate(load_config("fractionator"), f"plant-{plant}")
    assert not result.problems
    assert_settled_at(result, OPTIMA[plant])


@pytest.mark.parametrize(("failed", "sound"), [("top", "side"), ("side", "top")])
def test_control_goes_on_when_an_analyser_fails(failed, sound):
    result = simulate(load_config("fractionator", {"control.solver": "daqp"}), f"{failed}-analyser-fails")
    late_in_the_outage = (result.time > 900) & (result.time < 1000)
    assert set(result["mode"]) == {"control"}
    assert set(result[f"cv.{failed}_end_point.status"][late_in_the_outage]) == {"bad"}
    assert result.truth[f"{sound}_end_point"][late_in_the_outage] == pytest.approx(0, abs=0.005)
    assert_settled_at(result, OPTIMA[1])


@pytest.mark.parametrize(
    ("weights", "move_weights", "expected"),
    [
        ((5, 1.54, 1.57), (1.49, 7.46, 0.50), (3.190, 3.530, 0.375)),
        ((5, 4.96, 2.91), (0.001, 0.0239, 0.982), (3.299, 3.394, 0.389)),
    ],
    ids=["lexicographic", "compromise"],
)
def test_the_three_by_three_has_the_squared_errors_of_an_independent_implementation(weights, move_weights, expected):
    tuning = {f"cv.{name}.weight": q for name, q in zip(CVS, weights, strict=True)}
    tuning |= {f"mv.{name}.move_weight": r for name, r in zip(MVS, move_weights, strict=True)}
    result = simulate(load_config("fractionator-3x3", tuning), "set-points")
    errors = [np.sum((result[f"cv.{name}.value"] - result[f"cv.{name}.setpoint"]) ** 2) for name in CVS]
    assert errors == pytest.approx(expected, rel=0.01)
