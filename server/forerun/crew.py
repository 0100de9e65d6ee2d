"""Runs jobs on all cores. This process works too, so a small task is over before the others have started."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from ctypes import c_bool
from importlib import import_module
from multiprocessing import get_context
from multiprocessing.connection import Connection
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
Stopped = Callable[[], bool]
Job = Callable[[Stopped], T]  # it must pickle, and end soon once it is told that the work is stopped
Progress = Callable[[str, int, int], object]  # a stage's name, its jobs done, and how many it has


class Crew:
    """A job gives the same answer wherever it runs, so the number of cores changes only the time.

    The other processes import `module` before they take a job, so that no job waits for that.
    """

    def __init__(self, cores: int = 1, progress: Progress | None = None, module: str = __name__) -> None:
        self._cores, self._progress, self._module = cores, progress or (lambda *_: None), module
        self._context = get_context("spawn")
        self._flag = self._context.RawValue(c_bool, False) if cores > 1 else c_bool(False)
        self._waiting: deque[tuple[int, Job[Any]]] = deque()
        self._done: SimpleQueue[tuple[int, bool, Any]] = SimpleQueue()
        self._news = threading.Condition()
        self._processes: list[Any] = []
        self._closed = False

    def __enter__(self) -> Self:
        self._limits = threadpool_limits(1)
        for _ in range(self._cores - 1):
            ours, theirs = self._context.Pipe()
            process = self._context.Process(target=_serve, args=(theirs, self._flag, self._module), daemon=True)
            with _on_interrupt(signal.SIG_IGN):  # which it inherits
                process.start()
            theirs.close()
            self._processes.append(process)
            threading.Thread(target=self._feed, args=(ours,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._news:
            self._closed = True
            self._news.notify_all()
        for process in self._processes:
            process.terminate()
            process.join()
        self._limits.restore_original_limits()

    def stop(self) -> None:
        self._flag.value = True

    def stopped(self) -> bool:
        return bool(self._flag.value)

    @contextmanager
    def stopping_at_interrupt(self) -> Iterator[None]:
        """The first Ctrl-C stops the work. A second one interrupts as usual."""

        def handle(*_: object) -> None:
            if self.stopped():
                raise KeyboardInterrupt
            self.stop()

        with _on_interrupt(handle):
            yield

    def run(self, stage: str, jobs: Sequence[Job[T]]) -> list[T]:
        results: dict[int, T] = {}
        with self._news:
            self._waiting.extend(enumerate(jobs))
            self._news.notify_all()
        while len(results) < len(jobs):
            self._progress(stage, len(results), len(jobs))
            with self._news:
                mine = self._waiting.popleft() if self._waiting and self._done.empty() else None
            if mine:
                results[mine[0]] = mine[1](self.stopped)
                continue
            with suppress(Empty):
                number, worked, result = self._done.get(timeout=0.2)  # Windows hears no Ctrl-C in an endless wait
                results[number] = result if worked else jobs[number](self.stopped)
        return [results[number] for number in range(len(jobs))]

    def _feed(self, worker: Connection) -> None:
        """Keeps one worker busy. A job that fails there is done again here, where its error can be seen."""
        with worker, suppress(EOFError, OSError):
            worker.recv()  # it is ready
            while True:
                with self._news:
                    self._news.wait_for(lambda: self._waiting or self._closed)
                    if self._closed:
                        return
                    number, job = self._waiting.pop()
                worked, result = False, None
                try:
                    worker.send(job)
                    worked, result = worker.recv()
                finally:
                    self._done.put((number, worked, result))


def _serve(crew: Connection, flag: c_bool, module: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    import_module(module)
    with threadpool_limits(1), suppress(EOFError, OSError):
        crew.send("ready")
        while True:
            job = crew.recv()
            try:
                answer = True, job(lambda: flag.value)
            except Exception:
                answer = False, None
            crew.send(answer)


@contextmanager
def _on_interrupt(handler: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
