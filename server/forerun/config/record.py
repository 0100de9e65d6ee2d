"""The [record] table."""

from forerun.control.schema import Section


class RecordConfig(Section):
    """Settings of the record."""
