import pytest

from forerun import load_config, simulate
from forerun.simulation import load_scenario


@pytest.fixture(scope="module")
def result():
    """The bundled scenario with a quarter of its waiting: its three stretches end at cycles 249, 499 and 749."""
    config = load_config("crude-unit", {"control.solver": "daqp"})
    scenario = load_scenario(config, "ideals")
    events = [event.model_copy(update={"time": event.time / 4}) for event in scenario.event]
    return simulate(config, scenario.model_copy(update={"duration": scenario.duration / 4, "event": events}))


def off_their_ideals(result, cycle):
    return {
        name
        for name, mv in result.settings.mv.items()
        if abs(result[f"mv.{name}.value"][cycle] - result[f"mv.{name}.ideal"][cycle]) > 1e-3 * mv.scale
    }


def test_at_first_every_ideal_is_reached(result):
    assert off_their_ideals(result, 249) == set()


def test_a_lower_pumpdown_runs_into_the_diesel_limit_and_its_four_mvs_share_the_miss(result):
    assert result["cv.diesel_95.value"][499] == pytest.approx(370, abs=0.01)
    assert result["cv.diesel_95.status"][499] == "at_high"
    assert 1250 < result["mv.pumpdown.value"][499] < 1365
    assert off_their_ideals(result, 499) == {"top_temperature", "pumpdown", "kerosene_draw", "furnace_temperature"}


def test_more_feed_runs_into_the_furnace_limit_and_its_mvs_share_the_miss(result):
    assert result["cv.furnace_duty.value"][749] == pytest.approx(21, abs=0.01)
    assert result["cv.furnace_duty.status"][749] == "at_high"
    assert 8100 < result["mv.crude_feed.value"][749] < 8470
    assert off_their_ideals(result, 749) >= {"crude_feed", "preflash_temperature", "stripping_steam"}


def test_every_cv_stays_in_its_zone(result):
    for name, cv in result.settings.cv.items():
        margin = 1e-3 * (cv.high - cv.low)
        assert cv.low - margin <= result.truth[name].min() <= result.truth[name].max() <= cv.high + margin, name
