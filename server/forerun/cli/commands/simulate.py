"""forerun simulate"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from forerun.cli.options import AsJson, Folder, Overrides, print_json
from forerun.errors import InputError

if TYPE_CHECKING:
    from forerun.simulation import Simulation


def command(
    folder: Folder,
    scenario: Annotated[str, typer.Argument(help="A scenario file, or its name in DIR/scenarios.")],
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each cycle.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report with plots.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run the closed loop without a network, as fast as it goes."""
    from rich.console import Console
    from rich.progress import Progress

    from forerun.config import load_config
    from forerun.reports.simulation import simulation_page
    from forerun.simulation import load_scenario, scenario_warnings, simulate

    config = load_config(folder, overrides)
    loaded = load_scenario(config, scenario)
    _prepare({"--csv": csv, "--report": report})
    for warning in (*config.warnings(), *scenario_warnings(config, loaded)):
        print(f"Warning: {warning}", file=sys.stderr)
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Simulating")
        result = simulate(config, loaded, progress=lambda done, total: bar.update(task, completed=done, total=total))
    if csv:
        result.write_csv(csv)
    if report:
        simulation_page(result).write(report)
    if as_json:
        print_json(result.summary())
    else:
        _show(result)
        for path in filter(None, (csv, report)):
            print(f"Wrote {path}")
    raise typer.Exit(1 if result.problems else 0)


def _prepare(outputs: dict[str, Path | None]) -> None:
    """Finds out before the run, which may be long, whether its results can be written."""
    given = {option: path for option, path in outputs.items() if path}
    if len({path.resolve() for path in given.values()}) < len(given):
        raise InputError("--csv and --report name the same file. Change one.")
    for option, path in given.items():
        if path.is_dir() or path.suffix.lower() == ".toml":
            what = "a folder" if path.is_dir() else "the name of a settings file"
            raise InputError(f"{option} {path} is {what}. Give a name such as run.csv or run.html.")
    for path in given.values():
        path.parent.mkdir(parents=True, exist_ok=True)


def _show(result: "Simulation") -> None:
    from forerun.cli.tables import print_table
    from forerun.reports.simulation import cautions, figures

    for kind in ("cv", "mv"):
        print_table(*figures(result, kind))
    times = ", ".join(f"{name} {value:.3g} ms" for name, value in result.cycle_ms.items())
    print(f"{len(result.time)} cycles. Controller step: {times}.")
    for sentence in (*cautions(result), *result.problems):
        print(sentence)
