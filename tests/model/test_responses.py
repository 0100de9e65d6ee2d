import numpy as np
import pytest
from scipy import signal

from forerun.model import Lags, Logit, Model, Piecewise, Polynomials, StepTable


def test_the_coefficients_of_seborgs_first_order_example_come_out():
    S = Lags(5, (15,), delay=3).step_response(1, 80)
    assert S[[3, 4, 10, 40, 80]] == pytest.approx([0, 0.32, 1.86, 4.58, 4.97], abs=0.005)


@pytest.mark.parametrize(
    ("response", "numerator", "denominator"),
    [
        (Lags(2, (7,), delay=2.35), [2], [7, 1]),
        (Lags(2, (3, 3, 3), (-2,), delay=0.05), [-4, 2], [27, 27, 9, 1]),
        (Lags(2, (3,), (6,), delay=1.5), [12, 2], [3, 1]),
        (Lags(0.1, (4,), integrating=True, delay=1.2), [0.1], [4, 1, 0]),
        (Polynomials((0, -0.48, 0), (40, 14, 1), 0.7), [-0.48, 0], [40, 14, 1]),
        (Polynomials((1, 0), (25, 1, 1, 0), 0.15), [1], [25, 1, 1]),
    ],
)
def test_a_fractional_dead_time_is_exact(response, numerator, denominator):
    fine = np.arange(6001) * 0.05
    truth = signal.step((numerator, denominator), T=fine)[1]
    late = np.arange(301) * 20 - round(response.delay / 0.05)
    assert response.step_response(1, 300) == pytest.approx(np.where(late > 0, truth[np.maximum(late, 0)], 0), abs=1e-9)


@pytest.mark.parametrize(
    "response",
    [
        Lags(2, (7, 7), delay=3),
        Polynomials((1,), (25, 1, 1)),
        Polynomials((3, 0), (40, 14, 1)),
        StepTable((1, 3, 2, 2), 5),
    ],
)
def test_a_response_is_inside_its_band_after_the_settling_time_and_not_long_before(response):
    S = response.step_response(0.05, 20000)
    last = 0.05 * np.flatnonzero(np.abs(S - response.final) > 0.01 * np.abs(S).max())[-1]
    assert last <= response.settling_time(0.01) <= 1.1 * last


def test_a_pure_gain_shows_one_sample_after_its_dead_time():
    assert list(Lags(3, delay=0.2).step_response(0.1, 4)) == [0, 0, 0, 3, 3]


def test_a_table_is_interpolated_and_a_ramp_keeps_its_last_slope():
    assert list(StepTable((2, 3), 2, delay=0.5).step_response(1, 6)) == [0, 0.5, 1.5, 2.25, 2.75, 3, 3]
    assert list(StepTable((2, 3), 2, integrating=True).step_response(2, 4)) == [0, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "response",
    [Lags(0.1, (4,), (1,), True, 1.2), Polynomials((1, 2), (25, 1, 1, 0), 2), StepTable((2, 3), 2, 1, True)],
)
def test_another_time_unit_is_the_same_plant(response):
    minutes = Model(("u",), ("y",), "min", {("y", "u"): response})
    seconds = minutes.converted("s")
    assert seconds.step_responses(30, 40) == pytest.approx(minutes.step_responses(0.5, 40))
    assert seconds.gains == pytest.approx(minutes.gains / 60)


def test_growing_and_undamped_responses_are_unstable():
    unstable = [Lags(1, (-3,)), Polynomials((1,), (1, 0, 0)), Polynomials((1,), (1, 0, 1))]
    assert not any(response.stable for response in unstable)


@pytest.mark.parametrize("transform", [Logit(0, 100), Piecewise(((10, 0), (50, 70), (90, 100)))])
def test_a_transform_rises_and_its_inverse_undoes_it(transform):
    values = np.linspace(1, 99, 50)
    assert (np.diff(transform.forward(values)) > 0).all()
    assert transform.inverse(transform.forward(values)) == pytest.approx(values)
