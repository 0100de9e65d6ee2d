"""Values and refusals as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from datetime import datetime
from enum import Enum
from itertools import islice
from typing import Any

import numpy as np
from fastapi import Response

_CHUNK = 100  # keys encoded at once: the encoder holds the interpreter, and a cycle may be waiting for it


def plain(value: Any) -> Any:
    """What JSON can hold. A number that is not finite becomes None, and a mode its word."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or type(value) in (str, bool, int):
        return value
    if isinstance(value, Enum):
        return str(value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    return value.isoformat() if isinstance(value, datetime) else value


def encoded(content: Mapping[str, Any]) -> str:
    items, parts = iter(content.items()), []
    while chunk := dict(islice(items, _CHUNK)):
        parts.append(json.dumps(plain(chunk), separators=(",", ":"))[1:-1])
    return f"{{{','.join(parts)}}}"


def reply(content: Mapping[str, Any] | str, status: int = 200) -> Response:
    """A string is JSON already."""
    return Response(content if isinstance(content, str) else encoded(content), status, media_type="application/json")


def refusal(status: int, *problems: str) -> Response:
    return reply({"problems": problems}, status)
