"""The page's own files, and plotly's script from its package."""

import re
from functools import cache
from importlib.metadata import version
from importlib.resources import files

from fastapi import APIRouter, HTTPException, Request, Response

router = APIRouter(include_in_schema=False)

# Not the system's table: Windows's registry may call a script plain text, which browsers refuse to run.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


@router.get("/")
def page() -> Response:
    return static("index.html")


@router.get("/static/plotly.js")
def plotly(request: Request) -> Response:
    tag = {"etag": f'"{version("plotly")}"'}
    if request.headers.get("if-none-match") == tag["etag"]:
        return Response(status_code=304, headers=tag)
    return Response(_plotly(), media_type=_TYPES["js"], headers=tag)


@router.get("/static/{name}")
def static(name: str) -> Response:
    for file in files("forerun.console").joinpath("static").iterdir():
        if file.name == name:
            return Response(file.read_bytes(), media_type=_TYPES.get(name.rpartition(".")[2]))
    raise HTTPException(404)


@cache
def _plotly() -> bytes:
    """It adds an inline style sheet for maps, which our policy forbids, unless an element has that sheet's id."""
    script = files("plotly").joinpath("package_data/plotly.min.js").read_bytes()
    stand_in = b'document.head.appendChild(document.createElement("meta")).id="%s";\n'
    return b"".join(stand_in % id_ for id_ in re.findall(rb'getElementById\("([0-9a-f]{64})"\)', script)) + script
