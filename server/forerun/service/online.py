"""What a controller needs before it may touch a plant, and what it cannot change while it does."""

from collections.abc import Iterator

from forerun.config.controller_file import ControllerFile
from forerun.control.settings import Settings

_FIXED = ("name", "time_unit", "sample_time", "dcs", "operator", "record")


def online_problems(settings: ControllerFile) -> Iterator[str]:
    if settings.dcs is None:
        yield 'dcs is missing. To go online add a table [dcs] with endpoint = "opc.tcp://HOST:PORT".'
    for name, mv in settings.mv.items():
        if mv.tags is None:
            yield f"mv.{name}.tags.setpoint is missing. To go online give the node id of the loop's set point."
    measured = [f"cv.{name}" for name, cv in settings.cv.items() if cv.tags is None and cv.measurement != "lab"]
    for variable in measured + [f"dv.{name}" for name, dv in settings.dv.items() if dv.tags is None]:
        yield f"{variable}.tags.value is missing. To go online give the node id of the measurement."
    yield from missing_limits(settings)


def missing_limits(settings: Settings) -> Iterator[str]:
    for name, mv in settings.mv.items():
        for key, limit in (("low", mv.low), ("high", mv.high)):
            if limit is None:
                yield f"mv.{name}.{key} is not set. Online every MV needs both its limits."
        if mv.max_move is None and None in (mv.max_move_up, mv.max_move_down):
            yield f"mv.{name}.max_move is not set. Online every MV needs a move limit."


def needing_restart(old: ControllerFile, new: ControllerFile) -> Iterator[str]:
    """The changes that a reload cannot make."""
    changed = [key for key in _FIXED if getattr(old, key) != getattr(new, key)]
    was, now = _wiring(old), _wiring(new)
    if list(was) != list(now):
        changed.append("The list of variables")
    changed += [f"{variable}.tags" for variable in was if was[variable] != now.get(variable, was[variable])]
    for what in changed:
        yield f"{what} has changed, which takes a restart. Restart, or change it back and reload."


def _wiring(settings: ControllerFile) -> dict[str, object]:
    return {f"{kind}.{name}": getattr(settings, kind)[name].tags for kind, name, _ in settings.variables()}
