import asyncio

import pytest

from forerun.config import load_config
from forerun.service.field import FieldError
from forerun.service.pace import Pace, choose_pace
from forerun.service.state import Progress
from tests.support.dcs import LOCKSTEP_TAGS
from tests.support.service import HandClock


class RushingClock(HandClock):
    """Sleeping takes no real time, and lasts `oversleep` longer than was asked."""

    oversleep = 0.0

    async def sleep(self, seconds):
        self.seconds += max(seconds, 0) + self.oversleep
        await asyncio.sleep(0)


class Counters:
    def __init__(self):
        self.trigger, self.done, self.down = 1, 0, False

    async def read_trigger(self):
        if self.down:
            raise FieldError("The DCS is away.")
        return self.trigger, self.done

    async def write_done(self, sample):
        await self.read_trigger()
        self.done = sample


def triggered(speed=1):
    counters, clock = Counters(), RushingClock()
    return choose_pace(load_config("wood-berry", LOCKSTEP_TAGS).settings, speed, counters, clock, None), counters, clock


async def cycle(pace):
    """The samples missed before it."""
    turn = await pace.wait()
    assert turn.ready
    tick = pace.tick(turn.sample)
    missed = pace.missed(tick)
    pace.stepped(tick)
    await pace.done(tick)
    return missed


async def test_a_timer_that_is_always_a_little_late_causes_no_drift():
    clock = RushingClock()
    clock.oversleep = 0.016
    pace = Pace(0.1, 0.1, clock, None)
    assert [await cycle(pace) for _ in range(1000)] == [0] * 1000
    assert clock.seconds == pytest.approx(99.9 + 0.016)


async def test_a_short_pause_in_a_fast_schedule_is_an_overrun_and_no_failure():
    clock = RushingClock()
    pace = Pace(0.1, 0.1, clock, None)
    await cycle(pace)
    clock.advance(0.57)
    turn = await pace.wait()
    assert (turn.skipped, turn.lost, clock.seconds) == (5, 0, pytest.approx(0.6))


async def test_the_trigger_counts_missed_samples_and_the_clock_does_when_it_starts_again():
    pace, counters, clock = triggered()
    await cycle(pace)
    counters.trigger = 4
    assert (await cycle(pace), counters.done) == (2, 4)
    clock.advance(110)
    counters.trigger, counters.done = 1, 0
    assert await cycle(pace) == 1


async def test_a_silent_trigger_is_a_failed_cycle_each_period():
    pace, counters, clock = triggered()
    await cycle(pace)
    for seconds, words in ((120, "dcs.trigger did not change"), (180, "The DCS is away")):
        turn = await pace.wait()
        pace.tick()
        assert (turn.ready, turn.lost, round(clock.seconds)) == (False, 1, seconds)
        assert words in turn.reason
        counters.down = True


async def test_a_lost_done_is_sent_again_without_another_cycle():
    pace, counters, _ = triggered()
    tick = pace.tick((await pace.wait()).sample)
    counters.down = True
    await pace.done(tick)
    counters.down = False
    assert not (await pace.wait()).ready
    assert counters.done == 1


def test_a_simulated_plant_that_waits_for_us_is_not_hurried():
    assert [triggered(speed)[0].deadline for speed in (1, 6000)] == [60, 10]


@pytest.mark.parametrize(("away", "start", "missed"), [(5, 60, 0), (70, 70, 0), (170, 170, 2)])
async def test_a_quick_restart_brings_no_cycle_sooner_than_a_period_after_the_last(away, start, missed):
    clock = RushingClock()
    last = Progress(7, clock.now())
    clock.advance(away)
    assert await cycle(Pace(60, 60, clock, last)) == missed
    assert clock.seconds == pytest.approx(start)


async def test_a_trigger_that_leaps_is_not_believed():
    """The record ages by the samples missed, so this would empty it."""
    pace, counters, clock = triggered()
    await cycle(pace)
    clock.advance(180)
    counters.trigger = 5_000_000
    assert await cycle(pace) == 2
