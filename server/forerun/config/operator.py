"""The [operator] table."""

from typing import Literal

from forerun.control.schema import Section, setting


class OperatorConfig(Section):
    endpoint: str = setting("opc.tcp://127.0.0.1:4840", "Where the operators' OPC UA server listens.")
    console: str | None = setting(None, "HOST:PORT of the web console. None if absent.")
    anonymous: Literal["none", "viewer", "operator"] = setting("viewer", "The role of a client with no login.")
