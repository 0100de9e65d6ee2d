"""A handful of models at the edges of the confidence region, for the robust tuners and laws."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from forerun.arrays import Array
from forerun.identification.results import Estimate
from forerun.model import Model, Response

# A wider band than this would reverse a gain's sign, and no tuning is stable for both signs.
_WIDEST = 0.9

EDGES = ("gains high", "gains low", "nearest to singular", "furthest from singular", "slow", "fast")


def alternatives(model: Model, estimates: Mapping[tuple[str, str], Estimate]) -> tuple[Model, ...]:
    """In the order of EDGES. Each response is at an end of its own 95 % interval for gain, or for lag and delay."""
    if not model.responses:
        return ()
    ones = np.ones_like(model.gains)
    weakest = _towards_singular(model)
    edges = ((ones, 0), (-ones, 0), (weakest, 0), (-weakest, 0), (0 * ones, 1), (0 * ones, -1))

    def varied(gains: Array, slower: int) -> Model:
        responses = {
            pair: _at_edge(response, estimates[pair], gains[i, j], slower)
            for pair, (i, j, response) in zip(model.responses, model.pairs(), strict=True)
        }
        return replace(model, responses=responses)

    return tuple(varied(*edge) for edge in edges)


def _at_edge(response: Response, estimate: Estimate, larger: float, slower: int) -> Response:
    share = min(estimate.gain_error / abs(response.final), _WIDEST) if response.final else 0.0
    stretch = math.exp(slower * min(estimate.lag_error, math.log(2)))
    delay = max(0.0, response.delay + slower * min(estimate.delay_error, estimate.delay + estimate.lag))
    # Stretching time flattens a ramp, whose slope should stay.
    gain = (1 + float(larger) * share) * (stretch if response.ramps else 1.0)
    return response.adjusted(gain, stretch, delay)


def _towards_singular(model: Model) -> Array:
    """(outputs, inputs): +1 where a larger gain shrinks the least singular value, and -1 where a smaller one does."""
    K = model.gains
    K = K / np.maximum(np.abs(K).max(axis=0), 1e-300)
    K = K / np.maximum(np.abs(K).max(axis=1, keepdims=True), 1e-300)
    left, values, right = np.linalg.svd(K, full_matrices=False)
    least = max(int(np.sum(values > 1e-9)) - 1, 0)
    return np.where(np.outer(left[:, least], right[least]) * K > 0, -1.0, 1.0)
