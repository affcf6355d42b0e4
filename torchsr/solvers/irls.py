"""Iteratively reweighted least squares."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsr.solvers.cg import conjugate_gradient
from torchsr.solvers.solution import Callback, Solution, require_finite

_Product = Callable[[Tensor], Tensor]


@torch.no_grad()
def reweighted_least_squares(
    majorize: Callable[[Tensor], tuple[_Product, Tensor, _Product | None]],
    loss: Callable[[Tensor], Tensor],
    start: Tensor,
    *,
    iterations: int = 30,
    inner_iterations: int = 10,
    tolerance: float = 1e-5,
    callback: Callback | None = None,
) -> Solution:
    """Minimize `loss` through a series of quadratics that touch it from above.

    Args:
        majorize: From an estimate to the quadratic `½ xᵀMx - rhsᵀx` there: the product with `M`, `rhs`, and
            a preconditioner or None.
        loss: The function being minimized.
        start: A first guess.
        iterations: The most quadratics to form.
        inner_iterations: Steps of conjugate gradients on each.
        tolerance: Stop when one of them moves the estimate by this share of its norm.
        callback: See `Callback`.

    Raises:
        FloatingPointError: If the loss or the system holds NaN or infinity.
    """
    x, losses = start.detach().clone(), [loss(start)]
    converged = stopped = False
    while len(losses) <= iterations and not converged and not stopped:
        matrix, rhs, preconditioner = majorize(x)
        # Solving for the step keeps rounding in a large estimate from swamping a small change.
        step = conjugate_gradient(
            matrix, rhs - matrix(x), preconditioner=preconditioner, iterations=inner_iterations, tolerance=1e-4
        ).x
        x = x + step
        losses.append(loss(x))
        converged = bool(step.norm() <= tolerance * x.norm())
        stopped = callback is not None and callback(len(losses) - 1, x, losses[-1]) is True
    require_finite(losses[-1], "reweighted least squares")
    return Solution.conclude(x, losses, converged=converged, stopped=stopped)
