import numpy as np
import pytest

from forerun import load_config, simulate


def test_the_drum_takes_up_surges_and_ends_balanced_at_its_set_point():
    result = simulate(load_config("surge-drum", {"control.solver": "daqp"}), "surges")
    level, outflow = result.truth["level"], result.truth["outflow"]
    assert outflow[:200].max() - 60 < 3  # of a short surge of 10
    assert np.abs(np.diff(outflow)).max() < 0.5  # of steps of 10
    assert level.min() > 20 and 65 < level.max() < 80  # the volume is used, within the limits
    assert outflow[-1] == pytest.approx(70 + 5, abs=0.25)  # the slops are not measured: their slope was learnt
    assert level[-1] == pytest.approx(50, abs=0.5)


def test_a_level_that_cannot_be_balanced_is_reported_before_it_passes_its_limit():
    result = simulate(load_config("surge-drum"), "overflow")
    unbalanced = result["cv.level.status"] == "unbalanced"
    assert 10 <= result.time[unbalanced][0] < result.time[result.truth["level"] > 80][0]
    assert result["mv.outflow.target"][unbalanced] == pytest.approx(90)
    assert result["mv.outflow.value"][unbalanced][-1] == pytest.approx(90)
    assert not unbalanced[70:].any()
