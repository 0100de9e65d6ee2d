"""The [robust] table."""

from forerun.control.schema import Section
from forerun.control.value import Value


class RobustSettings(Section):
    """Settings of the robust laws."""


def law_figures(law: str) -> list[Value]:
    """What this law publishes in `Decision.extras`."""
    return []
