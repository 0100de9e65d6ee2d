"""The [dcs] table, and each variable's tags."""

from typing import Literal

from forerun.control.schema import Section, setting


class DcsConfig(Section):
    endpoint: str = setting(..., "The DCS's OPC UA server, as opc.tcp://HOST:PORT.")
    security: Literal["none"] = setting("none", "How the connection is protected.")
    heartbeat: str | None = setting(None, "A tag that changes after each good cycle while control is asked for.")
    permit: str | None = setting(None, "A tag that is true while the DCS allows control.")
    trigger: str | None = setting(None, "A tag whose change starts a cycle, in place of the clock.")
    done: str | None = setting(None, "A tag that gets the trigger's value when its cycle has ended.")


class MvTags(Section):
    setpoint: str = setting(..., "The loop's set point, which is written and read back.")
    mode: str | None = setting(None, "The loop's actual mode.")
    remote: list[str | int] = setting([], "The values of the mode tag that mean the loop is ours.")
    windup: str | None = setting(None, "The loop's wind-up: 0 none, 1 low, 2 high, 3 both.")


class ValueTags(Section):
    value: str = setting(..., "The measurement.")
