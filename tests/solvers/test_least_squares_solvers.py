"""Every solver on the same dense problem, `½ ‖A x - b‖²`."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from torchsr import solvers


def problem(seed=0):
    generator = torch.Generator().manual_seed(seed)
    return tuple(torch.randn(shape, dtype=torch.float64, generator=generator) for shape in ((30, 12), (30,)))


def descend(make):
    def solve(a, b, start, **options):
        x = start.clone().requires_grad_()
        return solvers.minimize(lambda: (a @ x - b).square().sum() / 2, [x], make([x]), **options)

    return solve


SOLVERS = {
    "cg": lambda a, b, start, **options: solvers.conjugate_gradient((a.T @ a).mv, a.T @ b, start, **options),
    "lsqr": lambda a, b, start, **options: solvers.lsqr(a.mv, a.T.mv, b, start, **options),
    "irls": lambda a, b, start, **options: solvers.reweighted_least_squares(
        lambda x: ((a.T @ a).mv, a.T @ b, None),
        lambda x: (a @ x - b).square().sum() / 2,
        start,
        inner_iterations=3,
        **options,
    ),
    "lbfgs": descend(solvers.BoundedLBFGS),
    "torch-lbfgs": descend(lambda p: torch.optim.LBFGS(p, max_iter=2, max_eval=20, line_search_fn="strong_wolfe")),
    "sgd": descend(lambda p: torch.optim.SGD(p, lr=0.01)),
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
ZERO = torch.zeros(12, dtype=torch.float64)


@every_solver
def test_it_finds_the_least_squares_solution(solve):
    a, b = problem()
    with torch.no_grad():
        solution = solve(a, b, ZERO + 1, iterations=600, tolerance=1e-11)
    best = torch.linalg.lstsq(a, b).solution
    torch.testing.assert_close(solution.x, best, atol=1e-4, rtol=0)
    assert solution.converged
    assert len(solution.losses) == solution.iterations + 1
    drop = ((a @ (ZERO + 1) - b).square().sum() - (a @ best - b).square().sum()) / 2
    assert float(solution.losses[0] - solution.losses[-1]) == pytest.approx(float(drop))


@every_solver
def test_it_says_when_it_stopped_short(solve):
    a, b = problem()
    seen = []
    short = solve(a, b, ZERO, iterations=2)
    stopped = solve(a, b, ZERO, callback=lambda done, x, loss: seen.append(done) or done == 3)
    assert (short.converged, short.iterations, short.reason) == (False, 2, "the iterations ran out")
    assert (seen, stopped.reason) == ([1, 2, 3], "the callback stopped it")


@every_solver
@pytest.mark.parametrize("tolerance", [0, 1e-6])
def test_a_start_at_the_solution_and_a_flat_loss(solve, tolerance):
    a, b = problem()
    for matrix, rhs in ((a, 0 * b), (0 * a, b)):
        solution = solve(matrix, rhs, ZERO, iterations=8, tolerance=tolerance)
        assert torch.equal(solution.x, ZERO)
        assert solution.converged


@every_solver
def test_nan_is_reported(solve):
    a, b = problem()
    with pytest.raises(FloatingPointError, match="NaN"):
        solve(a, b * torch.nan, ZERO)


def test_divergence_is_reported_and_undone():
    solution = descend(lambda p: torch.optim.SGD(p, lr=1e6))(*problem(), ZERO)
    assert not solution.converged
    assert "lower the step size of SGD" in solution.reason
    assert torch.equal(solution.x, ZERO)


def test_lsqr_damps_about_its_start():
    a, b = problem()
    expected = 1 + torch.linalg.solve(a.T @ a + 9 * torch.eye(12), a.T @ (b - a.sum(1)))
    torch.testing.assert_close(solvers.lsqr(a.mv, a.T.mv, b, ZERO + 1, damping=3, tolerance=1e-12).x, expected)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e4]))
def test_bounds_match_scipy_in_any_units(seed, unit):
    a, b = problem(seed)
    first, second = (torch.ones(6, dtype=torch.float64, requires_grad=True) for _ in range(2))
    groups = [{"params": [first], "lower": 0}, {"params": [second], "lower": -0.1 * unit, "upper": 0.1 * unit}]
    optimizer = solvers.BoundedLBFGS(groups, max_iter=150)

    def closure():
        optimizer.zero_grad()
        loss = (a @ torch.cat([first, second]) - b * unit).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    bounds = np.repeat([[0, -0.1], [np.inf, 0.1]], 6, 1)
    expected = optimize.lsq_linear(a.numpy(), b.numpy(), bounds, method="bvls").x
    np.testing.assert_allclose(torch.cat([first, second]).detach() / unit, expected, atol=1e-6)


def test_lbfgs_follows_rosenbrocks_valley():
    x = torch.tensor([-1.2, 1], requires_grad=True)
    solution = solvers.minimize(lambda: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [x])
    torch.testing.assert_close(solution.x, torch.ones(2), atol=1e-3, rtol=0)
