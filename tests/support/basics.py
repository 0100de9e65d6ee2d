"""Paths, ports, waiting and running the program."""

import asyncio
import inspect
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CASES = ROOT / "config"
FORERUN = [sys.executable, "-m", "forerun"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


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
