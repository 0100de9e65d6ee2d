"""When cycles start: on a fixed schedule, or when the DCS says so."""

import math
from contextlib import suppress
from datetime import datetime

from forerun.service.clock import Clock
from forerun.service.field import Field, FieldError
from forerun.service.state import Progress
from forerun.service.worker import Tick

MIN_DEADLINE = 0.1  # seconds. A plant simulated faster than this still gets its moves
MIN_STALL = 1.0  # seconds. Shorter pauses are the operating system's, and are only overruns
MAX_WAITS = 3  # for a slot that can be met. The timer may be too coarse ever to meet one
FIRST_POLL, LAST_POLL = 0.001, 0.05  # seconds between looks at the trigger


class NoCycleError(Exception):
    """The time for a cycle came, and none could start."""


class Pace:
    """Slot k of the schedule starts at origin + k * period. A slot whose start has been missed is left out."""

    def __init__(self, period: float, clock: Clock, progress: Progress, *, resumed: bool) -> None:
        self.period, self._clock = period, clock
        self.deadline = max(period, MIN_DEADLINE)  # seconds from a cycle's start, after which its moves are too old
        self.skipped = 0  # slots left out just before the present cycle
        self.lost = 0  # the same, when the pause was so long that they count as failed cycles
        self._cycle = progress.cycle
        self._due: float | None = None
        self._started = clock.monotonic()
        self._stepped = self._started - self.samples_since(progress.time) * period if resumed else None

    async def next(self) -> Tick:
        now = self._clock.monotonic()
        self._due = due = now if self._due is None else self._due + self.period
        await self._clock.sleep(due - now)
        # A cycle that starts more than half a period late would be followed by the next too soon.
        for _ in range(MAX_WAITS):
            if (late := self._clock.monotonic() - self._due) <= self.period / 2:
                break
            self._due += math.ceil(late / self.period) * self.period
            await self._clock.sleep(self._due - self._clock.monotonic())
        self.skipped = round((self._due - due) / self.period)
        self.lost = int(self.skipped * self.period / max(self.period, MIN_STALL) + 1e-9)
        return self.tick()

    def tick(self, sample: int | None = None) -> Tick:
        self._cycle += 1
        self._started = self._clock.monotonic()
        return Tick(self._cycle, self._clock.now(), self._started, sample)

    def missed(self, tick: Tick) -> int:
        """Samples that have passed without a step."""
        return 0 if self._stepped is None else max(0, round((self._slot(tick) - self._stepped) / self.period) - 1)

    def stepped(self, tick: Tick) -> None:
        self._stepped = self._slot(tick)

    async def done(self, tick: Tick) -> None:
        """A schedule has no one to tell."""

    def late(self, tick: Tick) -> bool:
        return self._clock.monotonic() - tick.started > self.deadline

    @property
    def stalled(self) -> bool:
        return self._clock.monotonic() - self._started > 3 * self.period + 10

    def samples_since(self, time: datetime) -> float:
        return (self._clock.now() - time).total_seconds() / self.period

    def samples_until_next(self) -> float:
        return max(0.0, 1 - (self._clock.monotonic() - self._started) / self.period)

    def _slot(self, tick: Tick) -> float:
        return tick.started if self._due is None else self._due


class TriggeredPace(Pace):
    """The DCS counts its samples. The clock only notices that they have stopped coming."""

    def __init__(self, field: Field, period: float, clock: Clock, progress: Progress, *, resumed: bool) -> None:
        super().__init__(period, clock, progress, resumed=resumed)
        self._field = field
        self._handled = self._stepped_sample = progress.sample if resumed else None
        self._patience = 2  # periods. The first sample to go missing gets one more, for jitter

    async def next(self) -> Tick:
        give_up = self._started + self._patience * max(self.period, MIN_STALL)
        pause = FIRST_POLL
        while True:
            try:
                sample = await self._new_sample()
                reason = "The DCS has not started a cycle: dcs.trigger does not change."
            except FieldError as error:
                sample, reason = None, str(error)
            if sample is not None:
                self._handled, self._patience = sample, 2
                return self.tick(sample)
            if self._clock.monotonic() >= give_up:
                self._patience = 1
                raise NoCycleError(reason)
            await self._clock.sleep(pause)
            pause = min(1.5 * pause, LAST_POLL, max(self.period / 20, FIRST_POLL))

    def missed(self, tick: Tick) -> int:
        if tick.sample is None or self._stepped_sample is None or tick.sample <= self._stepped_sample:
            return super().missed(tick)  # The counter has wrapped, or the DCS has restarted.
        return tick.sample - self._stepped_sample - 1

    def stepped(self, tick: Tick) -> None:
        super().stepped(tick)
        self._stepped_sample = tick.sample

    async def done(self, tick: Tick) -> None:
        if tick.sample is not None:
            with suppress(FieldError):  # The next look at the trigger makes up for it.
                await self._field.write_done(tick.sample)

    async def _new_sample(self) -> int | None:
        sample, done = await self._field.read_trigger()
        if sample == self._handled and done not in (None, sample):
            await self._field.write_done(sample)
        return None if sample in (self._handled, done) else sample
