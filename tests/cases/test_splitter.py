import pytest

from benchmarks.robust import POINTS, run, splitter_motion


@pytest.mark.parametrize("point", [2, 3])
def test_the_nominal_tuning_oscillates_away_from_its_own_operating_point(point):
    result = run("splitter", "set-points", {"tuning": "nominal.toml"}, plant=POINTS[point], duration=200)
    assert splitter_motion(result) > 0.5
    assert result["cv.propane_in_butane.value"][-100:].std() > 0.1


@pytest.mark.parametrize("point", POINTS)
def test_the_robust_law_comes_to_rest_and_says_so_if_that_is_short_of_the_set_points(point):
    result = run("splitter", "set-points", plant=POINTS[point], duration=350 if point == 6 else 250)
    assert not result.problems
    assert splitter_motion(result) < 0.005
    short = abs(result["cv.top_temperature.value"][-1] - 49) > 0.1
    assert result["robust.stopped_short"][-1] == short
    assert result["cv.top_temperature.status"][-1] == ("given_up" if short else "ok")
