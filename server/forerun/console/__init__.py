"""The web console and the HTTP API."""

from forerun.console.hosting import serve

__all__ = ["serve"]
