import shutil

import pytest

from tests.support.basics import CASES
from tests.support.service import running_service


class Folder:
    """A copy of the Wood-Berry case with a short control horizon, to edit."""

    def __init__(self, path):
        self.path = path
        shutil.copytree(CASES / "wood-berry", path, ignore=shutil.ignore_patterns("state", "credentials"))
        self.edit("control_horizon = 30", "control_horizon = 4")
        self.edit('"osqp"', '"daqp"')

    def edit(self, old, new, file="controller.toml"):
        text = (self.path / file).read_text()
        assert old in text
        (self.path / file).write_text(text.replace(old, new, 1))


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "column")


@pytest.fixture
def run(folder, tmp_path):
    """Starts the service on `folder`, at the column's steady state. Takes the options of `running_service`."""
    return lambda **options: running_service(folder.path, tmp_path, scenario="feed-upset", **options)
