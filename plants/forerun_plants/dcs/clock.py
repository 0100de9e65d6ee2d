"""What moves a site's time on: the wall clock, or the controller itself."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable

from forerun_plants.process import SECONDS
from forerun_plants.site import Site

LONGEST_TICK = 1.0  # seconds, so that a slow plant still looks alive to a client


class Clock:
    """Runs at `speed` times real time or, without one, in lockstep.

    Before sample k (from 0) is offered, `events(k)` runs. `trigger` then becomes k + 1, and the controller
    answers by setting `done` to the same number.
    """

    def __init__(
        self,
        site: Site,
        sample_time: float,
        speed: float | None,
        events: Callable[[int], None] = lambda _: None,
        pause_at: int = -1,
    ) -> None:
        self._site, self._sample_time, self._speed, self._events = site, sample_time, speed, events
        self.trigger = 0
        self.done = 0
        self.pause_at = pause_at  # the sample that is held back; -1 for none
        self._written = asyncio.Event()

    def wake(self) -> None:
        """`done` or `pause_at` may have changed."""
        self._written.set()

    async def run(self, publish: Callable[[], Awaitable[None]]) -> None:
        due = time.monotonic()
        while True:
            if self.trigger == self.pause_at:
                await self._until(lambda: self.trigger != self.pause_at)
                due = time.monotonic()
            self._events(self.trigger)
            self.trigger += 1
            if self._speed is None:
                await publish()
                await self._until(lambda: self.done == self.trigger)
                self._site.advance(self._sample_time)
            else:
                due = await self._pass_sample(due, self._speed, publish)
            if self.trigger == self.pause_at:
                await publish()

    async def _pass_sample(self, due: float, speed: float, publish: Callable[[], Awaitable[None]]) -> float:
        """A process does not wait for a stalled server, so missed ticks are made up."""
        seconds = self._sample_time * SECONDS[self._site.time_unit] / speed
        ticks = math.ceil(seconds / LONGEST_TICK)
        for _ in range(ticks):
            await publish()
            due += seconds / ticks
            await asyncio.sleep(due - time.monotonic())
            self._site.advance(self._sample_time / ticks)
        return due

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._written.clear()
            await self._written.wait()
