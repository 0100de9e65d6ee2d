"""Refuses what another site's page could make a browser send, and tells the browser what our page may do."""

import socket
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from forerun.config.operator import is_loopback
from forerun.console.replies import refusal

MAX_BODY = 2**20  # bytes
_EMPTY = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"  # plotly adds its rules to an empty style element
HEADERS = {
    "content-security-policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY}; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
}


class Guard:
    """`protected` says that TLS or a required login already ties a browser to our real name."""

    def __init__(self, app: ASGIApp, host: str, protected: bool) -> None:
        self._app, self._host, self._protected = app, host, protected

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(HEADERS)
                headers["cache-control"] = "no-cache" if "etag" in headers else "no-store"
            await send(message)

        objection = self._objection(scope["method"], scope["scheme"], Headers(scope=scope))
        await (refusal(*objection) if objection else self._app)(scope, receive, send_marked)

    def _objection(self, method: str, scheme: str, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "")
        if not self._is_ours(host):
            return 403, "The console does not answer to this name. Use the address in operator.console."
        if method in ("GET", "HEAD"):
            return None
        origin = f"{scheme}://{host}"
        if headers.get("origin", origin) != origin or headers.get("sec-fetch-site", "same-origin") != "same-origin":
            return 403, "A page from another origin cannot do this."
        if "transfer-encoding" in headers:
            return 411, "Give the request a Content-Length."
        if int(headers.get("content-length", 0)) > MAX_BODY:
            return 413, f"A request may hold {MAX_BODY:,} bytes."
        # No form can send this type, and no script of another origin without our leave.
        if method == "POST" and headers.get("content-type", "").partition(";")[0].strip() != "application/json":
            return 415, "Send JSON, with Content-Type: application/json."
        return None

    def _is_ours(self, host: str) -> bool:
        """A stranger can point a name of their own at our address, and their page is then of the same origin."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        if is_loopback(self._host):
            return is_loopback(name)
        return self._protected or _is_number(name) or name in (self._host, "localhost", socket.gethostname().lower())


def _is_number(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
