import numpy as np
import pytest
from scipy import signal
from scipy.linalg import block_diag, solve_discrete_are

from forerun.model import Lags, Model
from forerun.solvers.daqp_adapter import Daqp
from forerun.solvers.osqp_adapter import Osqp
from tests.support.laws import INFINITE, KALMAN, warnings_of
from tests.support.plants import Loop, model_of

DELAYED = model_of([[2, 1], [-1, 3]], lag=[[4, 9], [3, 6]], delay=[[0, 2], [1.5, 0]])
LEVEL = model_of([[0.2, -0.1], [0, 1]], lag=2, delay=[[1.5, 0], [0, 1]], integrating=("y1",))
UNSTABLE = Model(("u1",), ("y1",), "min", {("y1", "u1"): Lags(-1, (-8, 2), delay=1.5)})
ESTIMATORS = pytest.mark.parametrize("estimator", [{}, KALMAN], ids=["bias", "kalman"])


@pytest.mark.parametrize(
    ("pole", "estimator"), [(0.9, {}), (0.9, KALMAN), (1.0, {}), (1.0, KALMAN), (1.1, KALMAN)], ids=str
)
def test_with_enough_moves_and_no_limit_it_is_the_lqr(pole, estimator):
    A = np.array([[pole, 0.1, 0], [0, 0.7, 0.2], [0, 0, 0.5]])
    B, C = np.array([[0.3, 0], [0, 0.2], [0.1, 0.5]]), np.array([[1.0, 0, 0], [0, 1, 1]])
    Q, R, T, setpoint = np.diag([2.0, 1.0]), np.diag([0.5, 3.0]), np.diag([0.2, 0.1]), np.array([1.0, -0.5])
    # The LQR on [x, last u] about the steady state, with du as its input.
    rest = np.linalg.solve(np.block([[A - np.eye(3), B], [C, np.zeros((2, 2))]]), np.append(np.zeros(3), setpoint))
    Az, Bz = np.block([[A, B], [np.zeros((2, 3)), np.eye(2)]]), np.vstack([B, np.eye(2)])
    P = solve_discrete_are(Az, Bz, block_diag(C.T @ Q @ C, T), R)
    K = np.linalg.solve(R + Bz.T @ P @ Bz, Bz.T @ P @ Az)
    z, expected = -rest, []
    for _ in range(25):
        z = (Az - Bz @ K) @ z
        expected.append((z + rest)[3:])

    model = Model.from_system(signal.dlti(A, B, C, np.zeros((2, 2)), dt=1), time_unit="min")
    keys = INFINITE | estimator | {"control.control_horizon": 50, "control.prediction_horizon": 60}
    for k in range(2):
        keys |= {f"cv.y{k + 1}.weight": Q[k, k], f"cv.y{k + 1}.setpoint": setpoint[k]}
        keys |= {f"mv.u{k + 1}.move_weight": R[k, k], f"mv.u{k + 1}.target_weight": T[k, k]}
    loop = Loop(model, {key: float(v) if isinstance(v, np.floating) else v for key, v in keys.items()})
    loop.run(25)
    np.testing.assert_allclose(np.column_stack([loop["mv.u1.value"], loop["mv.u2.value"]]), expected, atol=2e-4)


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (DELAYED, {"cv.y2.setpoint": -1, "mv.*.max_move": 0.02}),
        (DELAYED, KALMAN | {"cv.y2.setpoint": -9, "mv.*.max_move": 0.1, "mv.*.low": -0.5, "control.solver": "osqp"}),
        (DELAYED, {"cv.y2.low": 2, "cv.y2.high": 3, "cv.y2.low_weight": 0, "mv.u2.ideal": 0.3}),
        (LEVEL, {"cv.y2.setpoint": 0.5, "mv.*.max_move": 0.5}),
        (LEVEL, KALMAN | {"cv.y2.setpoint": 0.5}),
        (UNSTABLE, KALMAN | {"mv.u1.max_move": 2}),
    ],
    ids=["move limits", "out of reach", "zone and ideal", "level", "level by kalman", "unstable"],
)
def test_on_a_perfect_model_the_cost_never_rises(model, keys):
    loop = Loop(model, INFINITE | {"targets.enabled": False, "cv.y1.setpoint": 1, "control.control_horizon": 4} | keys)
    loop.run(50)
    cost = loop["control.plan_cost"]
    assert (np.diff(cost) <= 1e-7 * cost[:-1] + 1e-10).all()
    assert cost[-1] < cost[0]
    assert not any(loop["failure"])


@ESTIMATORS
def test_zones_leave_room_for_an_mv_target_and_then_stop_it(estimator):
    loop = Loop(DELAYED, INFINITE | estimator | {"cv.y1.setpoint": 0, "cv.y2.low": -1, "cv.y2.high": 1})
    assert loop.run(5)["mv.u2.value"] == 0
    reached = loop.run(70, {"mv.u2.ideal": 0.2})
    assert (reached["mv.u2.value"], reached["cv.y2.value"]) == pytest.approx((0.2, 0.7), abs=1e-3)
    stopped = loop.run(70, {"mv.u2.ideal": 2})
    assert (stopped["cv.y1.value"], stopped["cv.y2.value"]) == pytest.approx((0, 1), abs=1e-3)
    assert loop["cv.y2.value"].max() < 1.01


@ESTIMATORS
def test_a_level_returns_to_its_set_point_after_a_load_that_is_not_measured(estimator):
    loop = Loop(LEVEL.select(["u1", "u2"], ["y1"]), INFINITE | estimator | {"cv.y1.setpoint": 0}, unmeasured=["u2"])
    loop.site.change("u2", 1.0)
    decision = loop.run(120)
    assert (decision["cv.y1.value"], decision["mv.u1.value"]) == pytest.approx((0, 0.5), abs=1e-3)


@ESTIMATORS
def test_a_level_that_cannot_be_balanced_leaves_the_problem_feasible(estimator):
    keys = INFINITE | estimator | {"cv.y1.setpoint": 0, "mv.u1.high": 0.2, "mv.u1.max_move": 0.05}
    loop = Loop(LEVEL.select(["u1", "u2"], ["y1"]), keys, unmeasured=["u2"])
    loop.site.change("u2", 1.0)
    decision = loop.run(60)
    assert (decision["mv.u1.value"], decision["cv.y1.status"]) == (pytest.approx(0.2), "unbalanced")
    assert not any(loop["failure"])


def test_an_unstable_plant_with_dead_time_is_held_against_a_load():
    model = Model(("u1", "u2"), ("y1",), "min", {("y1", u): UNSTABLE.responses["y1", "u1"] for u in ("u1", "u2")})
    keys = INFINITE | KALMAN | {"estimator.disturbances": "inputs", "cv.y1.setpoint": 0.5, "mv.u1.move_weight": 1}
    loop = Loop(model, keys, unmeasured=["u2"])
    loop.site.change("u2", 0.3)
    assert loop.run(100)["cv.y1.value"] == pytest.approx(0.5, abs=1e-4)


def test_both_estimators_give_the_same_moves_on_a_perfect_model():
    keys = INFINITE | {"cv.*.setpoint": 1, "cv.y1.trajectory_time": 6, "mv.*.max_move": 0.1}
    bias, kalman = Loop(DELAYED, keys), Loop(DELAYED, keys | KALMAN)
    bias.run(30), kalman.run(30)
    np.testing.assert_allclose(bias["mv.u1.value"], kalman["mv.u1.value"], atol=1e-5)


def test_if_both_qp_solvers_fail_the_cone_solver_finds_the_same_moves(monkeypatch):
    keys = INFINITE | {"cv.y1.setpoint": 1, "cv.y1.high": 1.01, "cv.y2.low": 0.5, "mv.*.max_move": 0.1}
    keys |= {"control.control_horizon": 4, "targets.enabled": False}
    sound, hit = Loop(DELAYED, keys), Loop(DELAYED, keys)
    sound.run(8)
    monkeypatch.setattr(Daqp, "solve", lambda *_: None)
    monkeypatch.setattr(Osqp, "solve", lambda *_: None)
    assert (hit.run(8).solver, hit.last.solver_failures) == ("clarabel", 2)
    assert hit["mv.u1.value"] == pytest.approx(sound["mv.u1.value"], abs=1e-3)


def test_keys_that_it_cannot_honour_are_named():
    found = warnings_of(
        DELAYED, INFINITE | {"cv.y1.coincidence": [5], "control.moves": [0, 3], "robust.form": "nominal"}
    )
    assert "cv.y1.coincidence has no effect under the law infinite" in found
    assert "robust.form has no effect" in found
    assert "control.moves skips samples" in found
    assert not warnings_of(DELAYED, INFINITE)
