"""A second process, of low priority, for work that would hold the interpreter while a cycle needs it.

It starts at first need, and ends when its input closes, however the server ends.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import IO, Any, TypeVar

from threadpoolctl import threadpool_limits

from forerun.errors import InputError
from forerun.model import Model

T = TypeVar("T")

MAX_WAITING = 8  # jobs
_PROGRAM = f"from {__name__} import work; work()"
_DETACHED = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0) | getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)


class UnavailableError(InputError):
    """The request is sound, but cannot be served just now."""


class _Pickler(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        """Being Python, it lets other threads run between the parts of a large model. They may be filling its caches
        meanwhile, so only a dataclass's fields are sent."""
        if is_dataclass(part) and not isinstance(part, type):
            return object.__new__, (type(part),), {field.name: getattr(part, field.name) for field in fields(part)}
        return NotImplemented


class Workshop:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "workshop")
        self._process: subprocess.Popen[bytes] | None = None
        self._model: Model | None = None  # the one that the process has
        self._waiting, self._open = 0, True

    async def run(self, job: Callable[..., T], model: Model, *arguments: object) -> T:
        """Gives job(model, *arguments), one job at a time. A model is sent only once."""
        if self._waiting >= MAX_WAITING or not self._open:
            raise UnavailableError("The console is busy with other calculations. Try again in a moment.")
        self._waiting += 1
        try:
            result: T = await asyncio.wrap_future(self._thread.submit(self._ask, job, model, arguments))
        finally:
            self._waiting -= 1
        return result

    def close(self) -> None:
        self._open = False
        if process := self._process:
            process.kill()
        self._thread.shutdown(cancel_futures=True)
        self._discard()

    def _ask(self, job: Callable[..., Any], model: Model, arguments: tuple[object, ...]) -> Any:
        try:
            process = self._running()
            assert process.stdin and process.stdout
            _send(process.stdin, (job, None if model is self._model else model, arguments))
            self._model = model
            result, problems, fault = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._discard()
            raise UnavailableError("The calculation was cut short. Try again.") from None
        except Exception:
            self._discard()  # It may have been sent half a job.
            raise
        if fault:
            raise RuntimeError(fault)
        if problems:
            raise InputError(*problems)
        return result

    def _running(self) -> subprocess.Popen[bytes]:
        if self._process is None or self._process.poll() is not None:
            self._discard()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                process_group=0,  # Ctrl-C is for the server. A session of its own would undo the low priority on Linux
                creationflags=_DETACHED,
            )
        return self._process

    def _discard(self) -> None:
        process, self._process, self._model = self._process, None, None
        if process:
            with suppress(OSError), process:
                process.kill()


def _send(pipe: IO[bytes], message: object) -> None:
    _Pickler(pipe).dump(message)
    pipe.flush()


def work() -> None:
    """The second process."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print
    if hasattr(os, "nice"):
        os.nice(5)
    model = None
    with suppress(EOFError):
        while True:
            job, new, arguments = pickle.load(sys.stdin.buffer)
            model = new or model
            try:
                with threadpool_limits(1):
                    _send(answers, (job(model, *arguments), (), ""))
            except InputError as error:
                _send(answers, (None, error.problems, ""))
            except Exception:
                _send(answers, (None, (), traceback.format_exc()))
