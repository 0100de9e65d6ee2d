"""What the controller remembers from cycle to cycle, and its form as a checkpoint."""

import io
import zipfile
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from forerun.errors import InputError

FORMAT = 1
State = dict[str, Any]


class Stateful:
    """A part of the controller with a memory: the attributes named in STATE, each an array, number or text."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.STATE}

    def restore(self, state: State) -> None:
        for name in self.STATE:
            setattr(self, name, state[name])


def pack(parts: Mapping[str, Stateful], identity: str) -> bytes:
    """A numpy .npz archive, with an array `part.attribute` for each thing remembered."""
    arrays = {f"{name}.{key}": value for name, part in parts.items() for key, value in part.state().items()}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format=FORMAT, identity=identity, **arrays)
    return buffer.getvalue()


def unpack(checkpoint: bytes, parts: Mapping[str, Stateful], identity: str) -> None:
    """Restores all the parts, or raises InputError before touching any."""
    try:
        with np.load(io.BytesIO(checkpoint), allow_pickle=False) as archive:
            arrays = {key: array.item() if array.ndim == 0 else array for key, array in archive.items()}
    except (ValueError, TypeError, OSError, EOFError, RuntimeError, zipfile.BadZipFile):
        raise InputError("The checkpoint is damaged.") from None
    if arrays.get("format") != FORMAT:
        raise InputError(f"The checkpoint has format {arrays.get('format')}, and this Forerun reads format {FORMAT}.")
    if arrays.get("identity") != identity:
        raise InputError("The checkpoint is of a controller with another model, or other variables or scales.")
    for name, part in parts.items():
        prefix = f"{name}."
        part.restore({key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)})
