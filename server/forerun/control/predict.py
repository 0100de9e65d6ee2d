"""Steps 1 and 2 together: screens the readings, and feeds the estimator with those that pass."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, or_zero
from forerun.control.acquire import Readings, Screen, read
from forerun.control.estimators.choice import make_estimator
from forerun.control.estimators.estimator import Prediction
from forerun.control.memory import Past, Stateful
from forerun.control.samples import LateSamples
from forerun.control.setup import Setup
from forerun.control.snapshot import Snapshot


@dataclass(frozen=True)
class Observation:
    mv: Readings
    cv: Readings
    dv: Readings
    u: Array  # (MVs,): the working set points, scaled; 0 for one that was never read
    expected: Array  # (CVs,): what the last cycle predicted for now, scaled
    news: Array  # (CVs,): what the readings say instead, scaled; NaN where they say nothing new
    prediction: Prediction


class Observer(Stateful):
    STATE = ("inputs",)

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.estimator = make_estimator(setup)
        self.samples = LateSamples(setup)
        self._screens = {kind: Screen(len(getattr(setup, kind))) for kind in ("mv", "cv", "dv")}
        self.inputs = np.full(len(setup.mv) + len(setup.dv), np.nan)  # last believed, in engineering units
        # For each of the last N samples, in engineering units: the inputs, the news of the CVs, their estimate.
        self._past = Past(setup.horizons.model, len(self.inputs) + 2 * len(setup.cv))

    def parts(self) -> dict[str, Stateful]:
        screens = {f"{kind}_screen": screen for kind, screen in self._screens.items()}
        samples = {"samples": self.samples, "samples_past": self.samples.past}
        return {"observer": self, "past": self._past, "estimator": self.estimator, **samples, **screens}

    def observe(self, snapshot: Snapshot) -> Observation:
        setup = self._setup
        mv = self._screens["mv"].check(setup.mv, *read(setup.mv, snapshot))
        dv = self._screens["dv"].check(setup.dv, *read(setup.dv, snapshot))
        drift = self._advance(mv, dv, snapshot.missed)
        expected = self.estimator.output()
        cv = self._screens["cv"].check(setup.cv, *self.samples.with_lab_values(*read(setup.cv, snapshot)), drift)
        news = self.samples.news(cv, expected)
        if snapshot.missed > setup.horizons.model:  # all that was under way has ended, and a slope is stale
            known = np.where(np.isnan(cv.held), np.nan, expected)
            self.estimator.start(self._scaled(self.inputs), np.where(np.isnan(news), known, news))
        elif self._past:
            self.estimator.correct(news)
        else:
            self.estimator.start(self._scaled(self.inputs), news)
            expected = np.full(len(news), np.nan)
        self._remember(news)
        u = or_zero(setup.mv.scaled(mv.held))
        return Observation(mv, cv, dv, u, np.where(cv.returned, np.nan, expected), news, self.estimator.predict())

    def _advance(self, mv: Readings, dv: Readings, missed: int) -> Array:
        """Moves the model on with what the DCS really applied. Returns how far that takes the CVs."""
        setup, n = self._setup, len(self._setup.mv)
        inputs = np.concatenate([mv.held, dv.held])
        change = or_zero(self._scaled(inputs) - self._scaled(self.inputs))
        # What an input did while it was lost or off has reached the CVs by now, and the bias has taken it in.
        change[np.concatenate([mv.returned, dv.returned | ~setup.dv.flag("enabled")])] = 0.0
        self.inputs, before = inputs, self.estimator.output()
        if not self._past:
            return np.zeros(len(before))
        # After a gap the inputs are taken to have changed at its start, which is when our last write was.
        for remaining in range(min(missed, setup.horizons.model), -1, -1):
            last = self.estimator.output()
            self.estimator.advance(change[:n], change[n:])
            self.samples.advance(self.estimator.output() - last)
            change = np.zeros(len(change))
            if remaining:
                self._remember(np.full(len(before), np.nan))
        return self.estimator.output() - before

    def _scaled(self, inputs: Array) -> Array:
        mv, dv = self._setup.mv, self._setup.dv
        return np.concatenate([mv.scaled(inputs[..., : len(mv)]), dv.scaled(inputs[..., len(mv) :])], axis=-1)

    def _remember(self, news: Array) -> None:
        known = ~np.isnan(self._screens["cv"].held)
        estimate = np.where(known, self.estimator.output(), np.nan)
        self._past.add(np.concatenate([self.inputs, *self._setup.cv.engineering(np.array([news, estimate]))]))
        self.samples.remember(estimate)

    def retune(self, setup: Setup) -> None:
        """A new model or estimator is run over the recent past, so that it knows the moves still under way."""
        old, self._setup = self._setup, setup
        same_units = old.model is setup.model and all(
            np.array_equal(getattr(old, kind)["scale"], getattr(setup, kind)["scale"]) for kind in self._screens
        )
        self.samples.retune(setup)
        same_law = old.settings.control.law == setup.settings.control.law
        if not (same_units and same_law and self.estimator.retune(setup)):
            self.estimator = make_estimator(setup)
            self._run_over_the_past()
        self._past.resize(setup.horizons.model)

    def _run_over_the_past(self) -> None:
        if not self._past:
            return
        cv, n = self._setup.cv, len(self._setup.mv)
        inputs, news, estimates = np.split(self._past.oldest_first(), [len(self.inputs), -len(cv)], axis=1)
        inputs = self._scaled(inputs)
        self.estimator.start(inputs[0], cv.scaled(estimates[0]))
        for change, y in zip(or_zero(np.diff(inputs, axis=0)), cv.scaled(news[1:]), strict=True):
            self.estimator.advance(change[:n], change[n:])
            self.estimator.correct(y)
