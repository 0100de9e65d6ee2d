import numpy as np
import pandas as pd
import pytest

from forerun import load_config, simulate
from tests.support.basics import CASES

START = {"reflux": 1.95, "steam": 1.71, "feed": 2.45, "xd": 96.0, "xb": 0.5}


@pytest.mark.parametrize("solver", ["osqp", "daqp"])
def test_the_feed_upset_matches_an_independent_implementation(solver):
    expected = pd.read_csv(CASES / "wood-berry" / "expected-feed-upset.csv")
    result = simulate(load_config("wood-berry", {"control.solver": solver}), "feed-upset")
    assert set(result["solver"]) == {solver}
    for key, column in expected.items():
        assert result[key] == pytest.approx(column.to_numpy(), abs=0.005 * np.ptp(column)), key


@pytest.mark.parametrize("targets", [False, True])
@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_no_offset_remains_with_a_gain_error_and_a_lasting_disturbance(gain, targets):
    config = load_config("wood-berry", {"targets.enabled": targets, "control.solver": "daqp"})
    events = [{"time": 0, "set": {"cv.xb.setpoint": 0.7}}, {"time": 20, "plant": {"feed": 2.7}}]
    result = simulate(config, {"duration": 220, "initial": START, "gain_factor": gain, "event": events})
    assert result["cv.xd.value"][-20:] == pytest.approx(96.0, abs=1e-4)
    assert result["cv.xb.value"][-20:] == pytest.approx(0.7, abs=1e-4)
