"""Choosing which inputs act on one output, and the order and delay of each response.

A round revisits each input while the others stay put, then fits all together and measures the noise again.
A parameter is admitted only if it lowers the chi-squared by a little more than log(samples), Schwarz's rule.
"""

import math
from collections.abc import Collection, Container
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from forerun.arrays import Array, Indices
from forerun.identification.noise import Slices, Weighting
from forerun.identification.regression import Precision, Regression, Shapes, explicable, ridge
from forerun.identification.shapes import Shape, reduced, richer, simplest

_MOST_ROUNDS = 6


@dataclass(frozen=True)
class Problem:
    """One output `y` (samples,) and all inputs `u` (inputs, samples), as scaled deviations.

    `signs` holds the inputs that may act on it, each with its gain's sign, or 0 if that is not known.
    `partners` gives the inputs that moved much as an input did; they cannot stay put while it is revisited.
    A `calm` plant is taken to start at rest, not to oscillate and to have no large disturbance.
    """

    u: Array
    y: Array
    slices: Slices
    signs: dict[int, int]
    integrating: bool
    longest_delay: int
    partners: dict[int, list[int]]
    calm: bool = False

    def partners_among(self, j: int, inputs: Container[int]) -> list[int]:
        return [k for k in self.partners.get(j, []) if k in inputs]

    @property
    def noise_ceiling(self) -> float:
        """In a calm plant no cosine of the noise exceeds 0.5 % of the output's spread."""
        return 0.005**2 * len(self.slices.frequency) if self.calm else math.inf

    @property
    def price(self) -> float:
        """Of one parameter, in chi-squared."""
        return math.log(len(self.slices.frequency)) + 2

    def regression(self, weighting: Weighting) -> Regression:
        return Regression(self.u, self.signs, weighting, weighting(self.y), oscillating=not self.calm)


@dataclass(frozen=True)
class Fit:
    regression: Regression
    shapes: Shapes
    calm: bool = False


def search(problem: Problem, start: Shapes | None = None) -> Fit:
    """From nothing, or from the shapes that a part of the same data gave.

    In a test only a few lags long, a smooth response and a smooth drift look alike, and the plant's nonlinearity
    passes for evidence of drift. So the moves get the credit if they explain the output well, and far better,
    by a model that the data do not contradict. The bands still allow for drift.
    """
    fit = _search(problem, start)
    short = len(problem.slices.frequency) < 20 * _memory(fit.shapes) or not fit.shapes
    if not (short or problem.partners) or free_run_error(problem, fit.shapes) < 0.02:
        return fit
    calm = _search(replace(problem, calm=True), start if problem.partners else None).shapes
    if problem.partners:
        # Large responses that nearly cancel are easily lost to the noise, but a calm search holds on to them.
        fit = min(fit, _search(problem, calm), key=lambda fit: _deviance(problem, fit))
    contradicted = fit.regression.cost(calm) - fit.regression.cost(fit.shapes) > 6 * problem.price
    if contradicted or free_run_error(problem, calm) > min(0.2, 0.6 * free_run_error(problem, fit.shapes)):
        return fit
    drifting = problem.regression(_unweighted(problem))
    for _ in range(3):
        leverage = Precision(drifting, calm).leverage()
        drifting = problem.regression(drifting.weighting.refitted(drifting.residual(calm), leverage, math.inf))
    return Fit(drifting, calm, calm=True)


def further_effects(problem: Problem, fit: Fit, inputs: Collection[int], prices: float = 2) -> Shapes:
    """What these inputs do beyond the fit, such as coming round again in a recycle, if it is worth so many prices."""
    rest = replace(fit.regression.without(fit.shapes), signs=dict.fromkeys(inputs, 0))
    scans = {j: _scan(problem, rest, j) for j in inputs}
    return {j: shape for j, (cost, shape) in scans.items() if rest.target @ rest.target - cost > prices * problem.price}


def _deviance(problem: Problem, fit: Fit) -> float:
    """Twice the negative log-likelihood, and the price of the parameters. It compares fits whose noise differs."""
    weighting = fit.regression.weighting
    parameters = sum(_orders(fit).values()) + sum(_sizes(weighting).values())
    return fit.regression.cost(fit.shapes) + float(np.log(weighting.spectrum).sum()) + problem.price * parameters


def free_run_error(problem: Problem, shapes: Shapes) -> float:
    """As a share of the output's own variation."""
    plain = problem.regression(_unweighted(problem))
    return math.sqrt(plain.cost(shapes) / (plain.cost({}) or 1.0))


def _unweighted(problem: Problem) -> Weighting:
    return Weighting(problem.slices, np.ones(len(problem.slices.frequency)), _ramps(problem))


def _search(problem: Problem, start: Shapes | None) -> Fit:
    plain = problem.regression(_unweighted(problem))
    weighting = plain.weighting.refitted(plain.residual(start or {}), 0.0, problem.noise_ceiling)
    fit = Fit(problem.regression(_with_nuisance(problem, weighting, start) if start else weighting), start or {})
    if problem.signs and not start:
        fit = _settle(problem, _first_guess(problem, fit.regression), rough=True)
    for round_ in range(_MOST_ROUNDS):
        shapes = _revisit(problem, fit, afresh=round_ == 0 and not start)
        before, fit = fit, _settle(problem, Fit(fit.regression, shapes))
        if _orders(fit) == _orders(before):
            break
    return Fit(fit.regression, fit.regression.solve(fit.shapes, tolerance=0.02)[1])


def _first_guess(problem: Problem, regression: Regression) -> Fit:
    """A linear fit of many lags at once shares the output out among the inputs. Each share is then given a shape."""
    anything = [simplest(lag, 0, problem.integrating) for lag in _lags(problem)]
    effects = {j: np.array([shape.simulate(problem.u[j]) for shape in anything]) for j in problem.signs}
    mix = ridge(np.vstack([regression.weighting(signals) for signals in effects.values()]), regression.target)
    shares = {j: part @ effects[j] for j, part in zip(effects, mix.reshape(len(effects), -1), strict=True)}
    rest = problem.y - sum(shares.values())
    weighting = regression.weighting.refitted(regression.weighting(rest), 0.0, problem.noise_ceiling)
    regression = problem.regression(weighting)

    shapes = {}
    for j in problem.signs:
        own = replace(regression, target=weighting(rest + shares[j]))
        if partners := problem.partners_among(j, problem.signs):
            own = replace(own, u=_unshared(problem.u, j, partners))
            own = own.absorbing(weighting(np.vstack([effects[k] for k in partners])))
        cost, shape = _scan(problem, own, j)
        if own.cost({}) - cost > 2 * problem.price:
            shapes[j] = shape
    return Fit(regression, shapes)


def _unshared(u: Array, j: int, partners: list[int]) -> Array:
    """With one input reduced to the moves that it did not share with its partners."""
    u = u.copy()
    u[j] -= np.linalg.lstsq(np.diff(u[partners]).T, np.diff(u[j]))[0] @ u[partners]
    u[j] *= u[j].std() > 1e-4
    return u


def _revisit(problem: Problem, fit: Fit, afresh: bool) -> Shapes:
    """Unless `afresh`, a response of the lowest order that leaves nothing to explain is not searched for again."""
    shapes = dict(fit.shapes)
    rest = fit.regression.without(shapes)
    for j in problem.signs:
        present = shapes.get(j)
        partners = {k: shapes[k] for k in problem.partners_among(j, shapes)}
        if present and present.lowest_order and not (afresh or partners) and _complete(problem, rest, j, present):
            continue
        if present:
            rest = rest.restoring({j: shapes.pop(j)})
        best = _best_shape(problem, rest.absorbing(rest.jacobian(partners)) if partners else rest, j, present)
        chosen = {j: best} if best else {}
        if partners:
            rest = rest.restoring(partners)
            chosen = rest.solve(partners | chosen, tolerance=1.0)[1]
        shapes |= chosen
        rest = rest.without(chosen) if chosen else rest
    return dict(sorted(shapes.items()))


def _best_shape(problem: Problem, regression: Regression, j: int, present: Shape | None) -> Shape | None:
    def polished(start: Shape) -> tuple[float, Shape]:
        cost, shapes = regression.solve({j: start}, tolerance=2.0, steps=12)
        return cost, shapes[j]

    def priced(fit: tuple[float, Shape]) -> float:
        return fit[0] + problem.price * fit[1].size

    nothing = float(regression.target @ regression.target)
    cost, plain = _scan(problem, regression, j)
    if not present and nothing - cost < 2 * problem.price:
        return None
    fits = [(regression.cost({j: present}), present)] if present else []
    if present and not present.lowest_order:
        _, plain = min((cost, plain), regression.best_scaled(j, [reduced(present)]), key=priced)
    if not (present and present.lowest_order) or cost < fits[0][0]:
        fits.append(polished(plain))
    for starts in richer(fits[-1][1]):
        best = min(fits, key=priced)[1]
        if best.size <= starts[0].size and _complete(problem, regression.without({j: best}), j, best):
            break
        fit = polished(regression.best_scaled(j, starts)[1])
        if not fit[1].evades(regression.signs[j], len(problem.y)):
            fits.append(fit)
    chosen = min(fits, key=priced)
    return chosen[1] if priced(chosen) < nothing else None


def _complete(problem: Problem, rest: Regression, j: int, shape: Shape) -> bool:
    """Whether no change to the shape could pay for one more parameter. This costs far less than trying."""
    lag = max(shape.lag, 4.0)
    probes = [(lag / 8, shape.delay), (lag / 6, max(shape.delay - lag / 3, 0)), (4 * lag, shape.delay)]
    signals = [simplest(*probe, problem.integrating).simulate(problem.u[j]) for probe in probes]
    columns = np.vstack([rest.jacobian({j: shape}), rest.weighting(np.array(signals))])
    return explicable(columns, rest.target) < 0.8 * problem.price


def _scan(problem: Problem, regression: Regression, j: int) -> tuple[float, Shape]:
    """The best simplest shape over a grid of lags and every whole delay. It frees a fit from local minima."""
    samples = problem.u.shape[1]
    z = regression.weighting.transposed(regression.target, samples)
    # match[k] = sum over t of z[t] u[t - k]; filtering it backwards gives the same for the filtered input.
    match = signal.fftconvolve(z, regression.u[j, ::-1])[samples - 1 :]
    # Periodic moves match again a period later, so the shorter delay gets the benefit of the doubt.
    favour = np.linspace(1, 0.8, problem.longest_delay + 1)
    candidates = []
    for lag in [0.0] if problem.integrating else _lags(problem):
        reach = samples if problem.integrating else problem.longest_delay + int(10 * lag) + 2
        by_delay = simplest(lag, 0, problem.integrating).simulate(match[:reach][::-1])[::-1][: len(favour)]
        score = by_delay * regression.signs[j] if regression.signs[j] else np.abs(by_delay)
        candidates.append(simplest(lag, float(np.argmax(score * favour)), problem.integrating))
    return regression.best_scaled(j, candidates)


def _lags(problem: Problem) -> list[float]:
    return list(np.geomspace(0.5, problem.u.shape[1] / 4, 8).tolist())


def _settle(problem: Problem, fit: Fit, rough: bool = False) -> Fit:
    """Fits all responses together, measures the noise, and drops what cannot be told from zero."""
    regression, shapes = fit.regression, fit.shapes
    for _ in range(3):
        shapes = regression.solve(shapes, tolerance=1.0 + len(shapes) / 4, steps=15)[1]
        before = regression.weighting
        leverage = Precision(regression, shapes).leverage()
        weighting = before.refitted(regression.residual(shapes), leverage, problem.noise_ceiling)
        regression = problem.regression(_with_nuisance(problem, weighting, shapes))
        same_noise = np.abs(np.log(weighting.spectrum / before.spectrum)).mean() < 0.2
        if same_noise and _sizes(regression.weighting) == _sizes(before):
            break
    shapes = {j: shape for j, shape in shapes.items() if not shape.evades(problem.signs[j], len(problem.y))}
    while shapes and not rough:
        precision = Precision(regression, shapes)
        weakest = min(shapes, key=precision.evidence)
        if precision.evidence(weakest) > 2 * problem.price:
            break
        shapes = regression.solve({j: s for j, s in shapes.items() if j != weakest}, tolerance=1.0)[1]
    return Fit(regression, shapes)


def _ramp(run: Indices) -> Array:
    return np.asarray((run[None] - run[0]) / len(run))


def _ramps(problem: Problem) -> dict[int, Array]:
    """An integrator climbs at some rate of its own in each slice, as the inputs that balance it are unknown."""
    return {k: _ramp(run) for k, run in enumerate(problem.slices.runs) if problem.integrating}


def _with_nuisance(problem: Problem, weighting: Weighting, shapes: Shapes) -> Weighting:
    """Allows for a steady trend, and for the plant's not being at rest at first, in the slices that show them."""
    if problem.calm:
        return weighting
    plain = Weighting(problem.slices, weighting.spectrum)
    residual = problem.regression(plain).residual(shapes)
    times = _memory(shapes) * np.array([[0.1], [0.25], [0.6], [1.5]])
    nuisance = {}
    for k, (run, own) in enumerate(zip(problem.slices.runs, problem.slices.terms, strict=True)):
        ramp, decays = _ramp(run), np.exp(-(run - run[0]) / times)
        both = np.vstack([ramp, decays])
        choices = [(ramp, 0), (both, 2)] if problem.integrating else [(ramp[:0], 0), (ramp, 1), (decays, 2), (both, 3)]
        worth = [np.sum((residual[own] @ plain.basis(k, x)) ** 2) - cost * problem.price for x, cost in choices]
        if len(signals := choices[np.argmax(worth)][0]):
            nuisance[k] = signals
    return Weighting(problem.slices, weighting.spectrum, nuisance)


def _memory(shapes: Shapes) -> float:
    return max((shape.delay + shape.lag for shape in shapes.values()), default=0) + 1


def _orders(fit: Fit) -> dict[int, int]:
    return {j: shape.size for j, shape in fit.shapes.items()}


def _sizes(weighting: Weighting) -> dict[int, int]:
    return {k: len(signals) for k, signals in weighting.nuisance.items()}
