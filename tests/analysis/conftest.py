"""Fixtures for the tests of analysis."""

import pytest


@pytest.fixture
def bare(tmp_path):
    """A review file that asks for nothing."""
    (tmp_path / "bare.toml").write_text("format = 1")
    return tmp_path / "bare.toml"
