"""The [test] table."""

from forerun.control.schema import Section
from forerun.control.value import Value


class StepTestSettings(Section):
    """Settings of the step test."""


def step_test_figures() -> list[Value]:
    """What the step test publishes in `Decision.extras`."""
    return []
