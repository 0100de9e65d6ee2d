import shutil

import pytest

from forerun import InputError, load_config
from forerun.simulation import build_site, default_scenario, load_scenario, scenario_warnings
from tests.support.basics import CASES


@pytest.fixture
def config(tmp_path):
    return load_config(shutil.copytree(CASES / "wood-berry", tmp_path / "column"))


def problems(config, scenario):
    with pytest.raises(InputError) as refusal:
        load_scenario(config, scenario)
    return refusal.value.problems


@pytest.mark.parametrize("where", ["feed-upset", "feed-upset.toml", "scenarios/feed-upset.toml"])
def test_a_scenario_is_found_by_name_or_by_its_path_in_the_folder(config, where):
    assert load_scenario(config, where).path == config.folder / "scenarios" / "feed-upset.toml"


def test_a_misspelt_name_suggests_the_nearest_scenario(config):
    assert "Did you mean feed-upset?" in problems(config, "feedupset")[0]


def test_a_file_saved_on_windows_loads(config):
    path = config.folder / "scenarios" / "feed-upset.toml"
    before = load_scenario(config, path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert load_scenario(config, path) == before


def test_all_mistakes_are_listed_at_once_with_file_and_key(config):
    path = config.folder / "bad.toml"
    path.write_text("""
        format = 1
        duration = 10
        sed = 3
        initial = { reflx = 2 }
        lab.steam.every = 5
        [[event]]
        time = 1
        set = { "cv.xd.setpont" = 1, "cv.xb.value" = 2 }
        plant = { xd = 1 }
        fault = { xb = "manual" }
        [[event]]
        time = 2
        set = { "mv.reflux.low" = 5 }
    """)
    found = problems(config, path)
    expected = [
        "sed is not a known key. Did you mean seed?",
        "initial.reflx is not one of the plant's variables. Did you mean reflux?",
        "lab.steam is not a CV",
        "event[1].set: cv.xd.setpont cannot be entered. Did you mean cv.xd.setpoint?",
        "event[1].set: cv.xb.value is computed",
        "event[1].plant.xd is not one of the plant's inputs",
        "event[1].fault.xb is 'manual'",
        "event[2].set: mv.reflux.low (5) is above mv.reflux.high (2.1)",
    ]
    assert len(found) == len(expected)
    for words in expected:
        assert any(problem.startswith(f"{path}: {words}") for problem in found), words


def test_entries_are_checked_in_order_of_time_against_those_before(config):
    raise_high, raise_low = {"mv.reflux.high": 3.0}, {"mv.reflux.low": 2.5}
    good = [{"time": 2, "set": raise_low}, {"time": 1, "set": raise_high}]
    assert list(load_scenario(config, {"duration": 5, "event": good}).events()) == ["event[2]", "event[1]"]
    bad = [{"time": 1, "set": raise_low}, {"time": 2, "set": raise_high}]
    assert "event[1].set" in problems(config, {"duration": 5, "event": bad})[0]


def test_keys_may_be_written_without_quotes(config):
    event = {"time": 0, "set": {"cv": {"xd": {"setpoint": 95}}}}
    assert load_scenario(config, {"duration": 5, "event": [event]}).event[0].set == {"cv.xd.setpoint": 95}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"plant": "nowhere.toml"}, "is not a file"),
        ({"plant": "no_such_module:Plant"}, "cannot be loaded"),
        ({"plant": "collections:OrderedDict"}, "lacks inputs"),
        ({"plant": str(CASES / "fractionator-3x3" / "model.toml")}, "plant has no reflux"),
        ({"parameters": {"k": 1}}, "parameters needs a built-in plant"),
        ({"gain_factor": {"xd.stem": 2}}, "Did you mean xd.steam?"),
        ({"clamps": {"reflux": [2, 1]}}, "Swap them"),
        ({"clamps": {"reflux": [1, 2]}}, "does not hold the initial value"),
        ({"repeat": 2, "event": [{"time": 3}]}, "is not before repeat"),
        ({"event": [{"time": 3, "ramp": 2}]}, "ramp has nothing to act on"),
        ({"event": [{"time": 3, "switch": str(CASES / "cracker" / "model.toml")}]}, "other inputs or outputs"),
    ],
)
def test_a_scenario_that_cannot_run_is_refused_in_words(config, keys, words):
    assert words in problems(config, {"duration": 5, **keys})[0]


def test_a_start_outside_a_transform_is_refused(config):
    with (config.folder / "model.toml").open("a") as model:
        model.write('\n[transform]\nxb = "log"\n')
    assert "initial.xb is 0, outside the range" in problems(load_config(config.folder), {"duration": 5})[0]


def test_late_events_and_a_forgotten_start_draw_warnings(config):
    scenario = load_scenario(config, {"duration": 5, "initial": {"steam": 1.7}, "event": [{"time": 5}]})
    late, forgotten = scenario_warnings(config, scenario)
    assert "event[1].time (5) is not before duration" in late
    assert "mv.reflux starts at 0" in forgotten


def test_without_a_scenario_the_plant_starts_inside_the_limits_and_at_the_set_points(config):
    truth = build_site(config, default_scenario(config)).truth()
    assert truth == pytest.approx({"reflux": 1.95, "steam": 1.71, "feed": 0, "xd": 96, "xb": 0.5})
