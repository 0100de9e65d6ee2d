import numpy as np
import pytest
from scipy.optimize import linprog

from forerun import load_config, simulate
from forerun.simulation import load_scenario


def test_set_points_out_of_reach_are_given_up_from_the_least_important():
    config = load_config("cracker")
    result = simulate(config, load_scenario(config, "out-of-reach").model_copy(update={"duration": 20}))
    K, start = config.model.gains, np.array([0.3, 720, 45, 10])
    # The most that the third CV can rise while the first two are at their set points.
    bounds = [(-10, 10)] * 3 + [(-30, 30)]
    best = linprog(-K[2], A_eq=K[:2], b_eq=[0.12, 725] - start[:2], bounds=bounds).x
    assert [result[f"cv.{name}.target"][-1] for name in config.settings.cv] == pytest.approx(start + K @ best, abs=1e-4)
    assert [result[f"cv.{name}.status"][-1] for name in config.settings.cv] == ["ok", "ok", "given_up", "given_up"]
