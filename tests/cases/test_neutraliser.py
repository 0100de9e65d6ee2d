import numpy as np
import pytest

from benchmarks.robust import DISTURBANCES, run
from forerun import load_config


def outlet(disturbances, duration):
    result = run("neutraliser", "valve-error", DISTURBANCES[disturbances], duration=duration)
    assert not result.problems
    return result.truth["ph3"]


def test_the_model_rests_at_the_published_base_flows():
    point = load_config("neutraliser").model.operating_point
    assert [point[f"base{k}"] for k in (1, 2, 3)] == pytest.approx([4.97766e-3, 2.21787e-5, 1.58487e-7], rel=1e-5)


@pytest.mark.parametrize(("disturbances", "duration"), [("one per tank", 130), ("valves", 400)])
def test_with_one_disturbance_per_tank_the_outlet_stays_near_7_and_returns(disturbances, duration):
    ph = outlet(disturbances, duration)
    assert 0.5 < np.abs(ph - 7).max() < 1
    assert ph[-1] == pytest.approx(7, abs=0.02)


def test_with_inlet_disturbances_alone_an_offset_stays_and_check_says_so():
    ph = outlet("inlet", 250)
    assert np.abs(ph - 7).max() < 1
    assert ph[120:] == pytest.approx(7.65, abs=0.1)
    warnings = load_config("neutraliser", DISTURBANCES["inlet"]).warnings()
    assert any(warning.startswith("cv.ph3 has no integral action") for warning in warnings)


def test_an_output_bias_loses_the_outlet():
    assert outlet("outputs", 150)[-1] > 10


def test_input_resetting_returns_valves_2_and_3_to_their_ideals():
    result = run("neutraliser", "resetting", duration=420)
    assert np.abs(result.truth["ph3"] - 7).max() < 1
    assert result.truth["ph3"][-1] == pytest.approx(7, abs=0.02)
    for name in ("base2", "base3"):
        share = result[f"mv.{name}.value"] / result[f"mv.{name}.ideal"]
        assert np.abs(share - 1).max() > 0.3
        assert share[-1] == pytest.approx(1, abs=0.01)
