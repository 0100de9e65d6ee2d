"""Whether settings and a model fit each other."""

from collections.abc import Iterator

from forerun.control.settings import Settings
from forerun.errors import suggest
from forerun.model import Model


def mismatches(settings: Settings, model: Model) -> Iterator[str]:
    """What makes a controller impossible. The model is in the settings' time unit."""
    for kind, name, _ in settings.variables():
        side, known = ("outputs", model.outputs) if kind == "cv" else ("inputs", model.inputs)
        if name not in known:
            yield f"{kind}.{name} is not one of the model's {side}. {suggest(name, known)}"


def cautions(settings: Settings, model: Model) -> Iterator[str]:
    """What is allowed but probably not meant."""
    yield from ()
