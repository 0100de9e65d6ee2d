import numpy as np
import pytest

from forerun import load_config, simulate
from forerun_plants.builtin.column import Plant
from forerun_plants.process import PlantError


def products(**inputs):
    column = Plant()
    column.start(inputs)
    return column.read()


def gains():
    """Of xd and xb to reflux and boil-up, by central differences."""
    nominal = {name: Plant.nominal[name] for name in ("reflux", "boilup")}
    slopes = [(products(**{u: at + 1e-4}) - products(**{u: at - 1e-4})) / 2e-4 for u, at in nominal.items()]
    return np.transpose(slopes)


def test_the_column_has_the_published_steady_state_and_gains():
    assert products() == pytest.approx([0.99, 0.01], abs=1e-6)
    assert gains() == pytest.approx(np.array([[0.875, -0.862], [1.085, -1.098]]), abs=1e-3)


def test_what_is_fed_leaves_in_the_products_far_from_the_design_point():
    xd, xb = products(reflux=3.0, boilup=3.3, feed=1.2, feed_composition=0.4)
    assert 0.3 * xd + 0.9 * xb == pytest.approx(1.2 * 0.4, rel=1e-6)


def test_more_reflux_than_vapour_draws_no_distillate():
    assert products(reflux=4.0)[1] == pytest.approx(0.5, abs=1e-5)


def test_a_column_without_feed_is_refused():
    with pytest.raises(PlantError, match="above 0"):
        products(feed=0)


def test_the_identified_model_is_near_the_linearised_column_even_in_its_weak_direction():
    identified = load_config("column").model.gains[:, :2]
    true = gains() / (0.99 * 0.01)  # The slope of the logit at both purities.
    assert identified == pytest.approx(true, rel=0.15)
    assert identified.sum(axis=1) == pytest.approx(true.sum(axis=1), rel=0.2)


def test_the_identified_model_takes_the_nonlinear_column_to_new_purities_and_rejects_a_feed_change():
    result = simulate(load_config("column"), "purity")
    impurities = np.array([1 - result.truth["xd"], result.truth["xb"]]).T / [0.005, 0.02]
    before_feed = (result.time > 200) & (result.time < 300)
    assert np.abs(impurities[before_feed] - 1).max() < 0.02
    assert np.abs(impurities[result.time > 450] - 1).max() < 0.02
    # Left alone, the same feed change would put over five times as much light product in the bottoms.
    assert impurities[result.time >= 300].max() < 2
    assert products(reflux=result.truth["reflux"][140], boilup=result.truth["boilup"][140], feed=1.2)[1] > 5 * 0.02
