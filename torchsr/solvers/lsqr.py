"""LSQR (Paige and Saunders, 1982): least squares without forming the normal equations."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsr.solvers.solution import Callback, Solution, check_interval, ratio, require_finite


@torch.no_grad()
def lsqr(
    forward: Callable[[Tensor], Tensor],
    adjoint: Callable[[Tensor], Tensor],
    rhs: Tensor,
    start: Tensor | None = None,
    *,
    damping: float | Tensor = 0,
    iterations: int = 100,
    tolerance: float = 1e-6,
    callback: Callback | None = None,
) -> Solution:
    """Minimize `½ ‖A x - rhs‖² + ½ damping² ‖x - start‖²`.

    Args:
        forward: The product with `A`.
        adjoint: The product with `Aᵀ`.
        rhs: The data, of any shape.
        start: A first guess, and the center of the damping; zero by default.
        damping: The square root of the damping's weight.
        iterations: The most to run.
        tolerance: Stop when the gradient's norm is this share of that of `Aᵀ rhs`.
        callback: See `Callback`.

    Raises:
        FloatingPointError: If the system holds or produces NaN or infinity.
    """
    pull = adjoint(rhs)
    goal = tolerance * pull.norm()
    x = torch.zeros_like(pull) if start is None else start.clone()
    u, beta = _normalized(rhs if start is None else rhs - forward(x))
    v, alpha = _normalized(adjoint(u))
    direction, phi_bar, rho_bar = v, beta, alpha
    damp = torch.as_tensor(damping, dtype=beta.dtype, device=beta.device)
    losses, damped, gradient, stopped = [beta**2 / 2], torch.zeros_like(beta), alpha * beta, False
    for done in range(iterations):
        if tolerance and done % check_interval(rhs) == 0 and gradient <= goal:
            break
        u, beta = _normalized(forward(v) - alpha * u)
        v, alpha = _normalized(adjoint(u) - beta * v)
        # Two plane rotations: one removes the damping, the next the subdiagonal.
        diagonal = torch.hypot(rho_bar, damp)
        damped = damped + (ratio(damp, diagonal) * phi_bar) ** 2
        phi_bar = ratio(rho_bar, diagonal) * phi_bar
        rho = torch.hypot(diagonal, beta)
        cos, sin = ratio(diagonal, rho), ratio(beta, rho)
        x.addcmul_(direction, ratio(cos * phi_bar, rho))
        direction = v - ratio(sin * alpha, rho) * direction
        phi_bar, rho_bar = sin * phi_bar, -cos * alpha
        gradient = (phi_bar * alpha * cos).abs()
        losses.append(torch.where(rho > 0, (phi_bar**2 + damped) / 2, losses[-1]))
        if stopped := callback is not None and callback(done + 1, x, losses[-1]) is True:
            break
    require_finite(losses[0] + gradient + x.sum(), "LSQR")
    return Solution.conclude(x, losses, converged=bool(gradient <= goal), stopped=stopped)


def _normalized(vector: Tensor) -> tuple[Tensor, Tensor]:
    norm = vector.norm()
    return vector * ratio(torch.ones_like(norm), norm), norm
