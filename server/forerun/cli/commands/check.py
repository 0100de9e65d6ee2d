"""forerun check"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from forerun.cli.options import AsJson, Folder, Overrides, print_json
from forerun.errors import InputError

if TYPE_CHECKING:
    from forerun.config import Config


def command(
    folder: Folder,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Check a controller's files and scenarios, and list every mistake."""
    config, scenarios, warnings = _check_files(folder, overrides)
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    settings = config.settings
    counts = {kind: len(getattr(settings, kind)) for kind in ("mv", "cv", "dv")}
    result: dict[str, Any] = {"ok": True, "name": settings.name, **counts, "scenarios": scenarios, "warnings": warnings}
    if as_json:
        print_json(result)
        return
    sizes = ", ".join(f"{count} {kind.upper()}{'s' * (count != 1)}" for kind, count in counts.items())
    print(f"{settings.name}: {sizes}, law {settings.control.law}, every {settings.sample_time:g} {settings.time_unit}.")
    print(f"Scenarios: {', '.join(scenarios) or 'none'}.")
    print("The files have no mistakes.")


def _check_files(folder: str, overrides: list[str] | None) -> tuple["Config", list[str], list[str]]:
    """The config, the names of its scenarios, and the warnings."""
    from forerun.config import load_config
    from forerun.config.files import load
    from forerun.config.folder import find_controller
    from forerun.control.controller import Controller
    from forerun.simulation import Scenario, load_scenario, scenario_files, scenario_warnings

    file = find_controller(folder)
    scenarios = scenario_files(file.parent)
    config = None
    problems: list[str] = []
    warnings: list[str] = []
    with _gathered(problems):
        config = load_config(folder, overrides)
    if config:
        warnings += config.warnings()
        with _gathered(problems, f"{file}: "):
            Controller(config.settings, config.model)
    for path in scenarios:
        with _gathered(problems):
            if config:
                warnings += scenario_warnings(config, load_scenario(config, path))
            else:
                load(Scenario, path)
    if problems or not config:
        raise InputError(*problems)
    return config, [path.stem for path in scenarios], warnings


@contextmanager
def _gathered(problems: list[str], at: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems += (at + problem for problem in error.problems)
