import shutil
from dataclasses import replace

import pytest

from forerun.config import load_config, load_model, write_model
from forerun.errors import InputError
from forerun.model import Lags, Log, Logit, Model, Piecewise, Polynomials, StepTable
from tests.support.basics import CASES


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(CASES / "wood-berry", tmp_path / "column")


def edit(path, *pairs):
    text = path.read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text)


def problems(*arguments):
    with pytest.raises(InputError) as error:
        load_config(*arguments)
    return error.value.problems


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_files_saved_on_windows_load(folder, encoding):
    edit(folder / "controller.toml", ("wt%", "°C"))
    plain = load_config(folder)
    for path in (folder / "controller.toml", folder / "model.toml"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    config = load_config(folder)
    assert (config.settings, config.model.fingerprint) == (plain.settings, plain.model.fingerprint)


def test_all_mistakes_are_listed_at_once_with_file_key_and_remedy(folder):
    controller, model = folder / "controller.toml", folder / "model.toml"
    edit(controller, ("low = 1.8", "low = 2.8"), ("max_move", "maxmove"), ("sample_time = 1", 'sample_time = "1"'))
    edit(model, ("delay = 3", "delay = -3"), ("[response.xb.feed]", "[response.xb.fead]"))
    assert set(problems(folder)) == {
        f"{controller}: sample_time is '1'. Make it a number, without quotes.",
        f"{controller}: mv.reflux.maxmove is not a known key. Did you mean max_move?",
        f"{controller}: mv.reflux.low (2.8) is above mv.reflux.high (2.1). Swap them or change one.",
        f"{model}: response.xd.steam.delay is -3. Make it at least 0.",
        f"{model}: response.xb.fead is not one of the inputs. Did you mean feed?",
    }


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("cv.xdd.weight=1", "cv.xdd is not one of the model's outputs. Did you mean xd?"),
        ("control.control_horizon=91", "--set: control.control_horizon reaches beyond the prediction horizon"),
        ("control.moves=[1, 2]", "must start at 0"),
        ("control.prediction_horizon=100000000", "at most 5000"),
        ("sample_time=1e-6", "sample_time is too short for this model"),
        ("cv.xd.setpoint=nan", "a finite number"),
        ("cv.xd.gain_multiplier.feed=2", "is not an MV or a DV"),
        ("mv.reflux.min_move=0.5", "mv.reflux.min_move (0.5) is above mv.reflux.max_move"),
        ("dv.steam.unit=t", "dv.steam has the same name as mv.steam"),
        ("name=my column", "letters, digits"),
        ("model=absent.toml", "absent.toml: cannot be read"),
        ("solver", "KEY=VALUE"),
    ],
)
def test_a_mistake_is_named(override, words):
    assert words in "\n".join(problems("wood-berry", [override]))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "format = 2", "upgrade Forerun"),
        ("format = 1", "", "format is missing"),
        ("gain = 12.8", "gain = 12,8", "Correct the line: gain = 12,8"),
        ("gain = 12.8", "gain = 12.8\nstep = [1]", "Give one form"),
        ("gain = 12.8\nlags = [16.7]", "numerator = [1, 1]\ndenominator = [0, 2]", "swapped"),
        ("lags = [16.7]", "lags = [-16.7]", "reflux to xd"),
    ],
)
def test_a_mistake_in_the_model_is_named(folder, old, new, words):
    edit(folder / "model.toml", (old, new))
    assert words in "\n".join(problems(folder))


def test_a_tuning_file_lies_over_the_controller_file_and_under_overrides(folder):
    tuning = folder / "tuned.toml"
    tuning.write_text(
        "format = 1\ncontrol.moves = [0, 3]\nmv.reflux.move_weight = 4\nmv.steam.move_weight = 4\n"
        'provenance.model_hash = "x"'
    )
    config = load_config(folder, ["tuning=tuned.toml", "mv.steam.move_weight=9"])
    assert [mv.move_weight for mv in config.settings.mv.values()] == [4, 9]
    assert (config.settings.control.moves, config.settings.mv["reflux"].high) == ([0, 3], 2.1)
    assert "the model has changed" in config.warnings()[0]
    edit(tuning, ("move_weight = 4", "move_weight = -4"))
    assert problems(folder, ["tuning=tuned.toml"])[0].startswith(f"{tuning}: mv.reflux.move_weight")
    edit(tuning, ("control.moves = [0, 3]", 'dcs.endpoint = "elsewhere"'))
    assert "not a tuning key" in problems(folder, ["tuning=tuned.toml"])[0]


def test_a_setting_without_effect_draws_a_warning():
    assert load_config("wood-berry").warnings() == []
    assert "targets.enabled is false" in load_config("wood-berry", ["mv.steam.cost=1"]).warnings()[0]


def test_a_cv_that_is_drowned_by_the_others_draws_a_warning():
    assert "cv.xb counts" in load_config("wood-berry", ["cv.xd.scale=0.001"]).warnings()[0]


def test_a_written_model_reads_back_the_same(tmp_path):
    responses = {
        ("y", "a"): Lags(0.0, (1.5,), (2.0,), True, 0.25),
        ("y", "b"): Polynomials((1.0, 0.0), (2.0, 3.0, 1.0)),
        ("z", "a"): StepTable((0.5, 1.0), 2.0, 1.0, True),
    }
    transforms = {"y": Log(), "z": Logit(0.0, 100.0), "a": Piecewise(((0.0, 0.0), (1.0, 2.0)))}
    model = Model(("a", "b"), ("y", "z"), "h", responses, transforms, {"a": 0.5}, {"y": "°C"})
    model = replace(model, alternatives=(replace(model, responses={}),))
    write_model(model, tmp_path / "model.toml", "Two\nlines")
    read = load_model(tmp_path / "model.toml")
    assert (read.responses, read.transforms, read.units) == (responses, transforms, model.units)
    assert read.fingerprint == model.fingerprint
