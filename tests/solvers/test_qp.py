import cvxpy as cp
import numpy as np
import pytest

from forerun.solvers import Qp, QpSolver, SolveError


@pytest.mark.parametrize("first", ["osqp", "daqp"])
@pytest.mark.parametrize("seed", range(4))
def test_warm_solves_of_a_badly_scaled_qp_with_soft_rows_agree_with_clarabel(seed, first):
    rng, n, m = np.random.default_rng(seed), 12, 30
    root, A, units = rng.normal(size=(n + 2, n)), rng.normal(size=(m, n)), 10 ** rng.uniform(-4, 4, n)
    soft = np.arange(m) >= 8
    low, high = soft * 10 ** rng.uniform(-4, 0, (2, m))
    solver = QpSolver(Qp(root.T @ root * np.outer(units, units), A * units, low, high), first)
    for _ in range(4):
        f, centre = 10 * rng.normal(size=n), rng.normal(size=m) * soft
        x = cp.Variable(n)
        cost = cp.sum_squares(root @ x) / 2 + f @ x
        for side, softness in ((centre - 0.5 - A @ x, low), (A @ x - centre - 0.5, high)):
            cost += cp.sum(cp.square(cp.pos(side[soft])) / (2 * softness[soft]))
        cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 0.2, cp.abs(A[~soft] @ x) <= 0.5]).solve(cp.CLARABEL)
        lower, upper = np.append(-0.2 / units, centre - 0.5), np.append(0.2 / units, centre + 0.5)
        answer = solver.solve(f * units, lower, upper)
        assert answer.x * units == pytest.approx(x.value, abs=1e-4)
        assert answer.solver == first


@pytest.mark.parametrize("first", ["osqp", "daqp"])
def test_an_infeasible_qp_is_an_error_and_leaves_no_trace(first):
    solver = QpSolver(Qp.hard(np.eye(2), np.ones((1, 2))), first)
    with pytest.raises(SolveError):
        solver.solve(np.ones(2), np.array([-1, -1, 3.0]), np.array([1, 1, 4.0]))
    answer = solver.solve(np.ones(2), np.array([-1, -1, 1.0]), np.array([1, 1, 4.0]))
    assert (answer.x, answer.failures) == (pytest.approx([0.5, 0.5]), 0)
