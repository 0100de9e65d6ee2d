"""The built-in nonlinear plants. Each module here gives a class `Plant`, and is found by its name."""

import importlib
import pkgutil

from forerun_plants.process import Process


def names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def plant(name: str) -> type[Process]:
    """The class of one of `names()`."""
    found: type[Process] = importlib.import_module(f"{__name__}.{name}").Plant
    return found
