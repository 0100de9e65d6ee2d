"""The arguments that commands share, and the one way to print JSON."""

import json
import math
from collections.abc import Mapping
from typing import Annotated, Any

import typer

Folder = Annotated[str, typer.Argument(metavar="DIR", help="A controller's folder, or a bundled case's name.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of controller.toml. Repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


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
