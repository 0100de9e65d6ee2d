"""The arguments that commands share, and the one way to print JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from forerun.errors import InputError

Folder = Annotated[str, typer.Argument(metavar="DIR", help="A controller's folder, or a bundled case's name.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of controller.toml. Repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def prepare_outputs(outputs: dict[str, Path | None]) -> None:
    """Finds out before the run, which may be long, whether its results can be written."""
    given = {option: path for option, path in outputs.items() if path}
    if len({path.resolve() for path in given.values()}) < len(given):
        raise InputError(f"{' and '.join(given)} name the same file. Change one.")
    for option, path in given.items():
        if path.is_dir() or path.suffix.lower() == ".toml":
            what = "a folder" if path.is_dir() else "the name of a settings file"
            raise InputError(f"{option} {path} is {what}. Give a name such as run.csv or run.html.")
    for path in given.values():
        path.parent.mkdir(parents=True, exist_ok=True)


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(_plain(result), indent=2, default=str))


def _plain(value: Any) -> Any:
    """Arrays become lists, and NaN and infinity, which JSON lacks, become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
