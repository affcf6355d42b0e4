"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsr.solvers.solution import Callback, Solution, check_interval, ratio, require_finite


@torch.no_grad()
def conjugate_gradient(
    matrix: Callable[[Tensor], Tensor],
    rhs: Tensor,
    start: Tensor | None = None,
    *,
    preconditioner: Callable[[Tensor], Tensor] | None = None,
    iterations: int = 100,
    tolerance: float = 1e-6,
    callback: Callback | None = None,
) -> Solution:
    """Solve `M x = rhs` for a symmetric positive semidefinite `M`, by minimizing `½ xᵀMx - rhsᵀx`.

    Args:
        matrix: The product with `M`.
        rhs: The right-hand side, of any shape.
        start: A first guess; zero by default.
        preconditioner: The product with a symmetric positive approximation of `M⁻¹`.
        iterations: The most to run.
        tolerance: Stop when the residual's norm is this share of that of `rhs`. With 0, every iteration
            is run, and none waits for the device.
        callback: See `Callback`.

    Raises:
        FloatingPointError: If the system holds or produces NaN or infinity.
    """
    x = torch.zeros_like(rhs) if start is None else start.clone(memory_format=torch.contiguous_format)
    residual = rhs.clone() if start is None else rhs - matrix(x)
    losses = [-_dot(x, rhs + residual) / 2]
    goal = tolerance**2 * _dot(rhs, rhs)
    direction, previous, stopped = torch.zeros_like(x), rhs.new_ones(()), False
    for done in range(iterations):
        if tolerance and done % check_interval(rhs) == 0 and _dot(residual, residual) <= goal:
            break
        descent = residual if preconditioner is None else preconditioner(residual)
        energy = _dot(residual, descent)
        torch.addcmul(descent, direction, ratio(energy, previous), out=direction)
        product = matrix(direction)
        step = ratio(energy, _dot(direction, product))
        x.addcmul_(direction, step)
        residual.addcmul_(product, -step)
        previous = energy
        losses.append(losses[-1] - step * energy / 2)
        if stopped := callback is not None and callback(done + 1, x, losses[-1]) is True:
            break
    left = _dot(residual, residual)
    require_finite(left + losses[-1], "conjugate gradients")
    return Solution.conclude(x, losses, converged=bool(left <= goal), stopped=stopped)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.vdot(a.flatten(), b.flatten())
