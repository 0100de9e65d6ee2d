"""Paths, ports, waiting and running the program."""

import asyncio
import inspect
import itertools
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CASES = ROOT / "config"
FORERUN = [sys.executable, "-m", "forerun"]


# Below the range that the system gives to outgoing connections, any of which could take a port before its server is
# up. Each worker has its own ports, and a run starts at its own place among them.
_FIRST = 10_000 + 2000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw10")[2:]) % 11)
_PORTS = (_FIRST + count % 2000 for count in itertools.count(os.getpid() * 101))


def free_port():
    for port in itertools.islice(_PORTS, 2000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    pytest.fail("No port is free.")


def forerun(*arguments, **options):
    """Runs the real program to its end."""
    return subprocess.run([*FORERUN, *map(str, arguments)], capture_output=True, text=True, **options)


async def until(condition, seconds=60):
    """Waits for a plain or async callable to return something true, and returns that."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        await asyncio.sleep(0.02)
    pytest.fail(f"Still not true after {seconds} s: {inspect.getsource(condition).strip()}")


def missing(reason):
    """Skips for want of an outside tool. In CI that is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
