"""Any torch optimizer as a solver."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchsr.solvers.lbfgs import BoundedLBFGS
from torchsr.solvers.solution import Callback, Solution, require_finite

# A single small change proves little: first-order methods pause as they turn.
_PATIENCE = 5


def minimize(
    loss: Callable[[], Tensor],
    parameters: Iterable[Tensor],
    optimizer: torch.optim.Optimizer | None = None,
    *,
    iterations: int = 100,
    tolerance: float = 1e-7,
    callback: Callback | None = None,
) -> Solution:
    """Minimize `loss()` by changing `parameters` in place.

    Args:
        loss: Computes the loss from the parameters.
        parameters: Leaf tensors. The first is the solution's `x`.
        optimizer: Any optimizer over them; by default `BoundedLBFGS`.
        iterations: The most calls of the optimizer's `step`; for `BoundedLBFGS`, its own iterations.
        tolerance: Stop when the loss changes by less than this share of itself, five times running.
        callback: See `Callback`.

    Returns:
        The solution. If the loss stops being finite, the parameters go back to their best values, and `reason`
        says so.

    Raises:
        FloatingPointError: If the loss is not finite at the start.
    """
    tensors = list(parameters)
    optimizer = optimizer or BoundedLBFGS(tensors)
    losses: list[Tensor] = []
    converged = stopped = False

    @torch.enable_grad()
    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward(inputs=tensors, retain_graph=True)
        if not losses:
            require_finite(value, type(optimizer).__name__)
            losses.append(value.detach())
        return value.detach()

    def record(value: Tensor) -> bool:
        nonlocal converged, stopped
        losses.append(value)
        recent = torch.stack(losses[-_PATIENCE - 1 :])
        converged = len(recent) > _PATIENCE and bool(recent.diff().abs().max() <= tolerance * value.abs())
        stopped = callback is not None and callback(len(losses) - 1, tensors[0].detach(), value) is True
        return converged or stopped

    if isinstance(optimizer, BoundedLBFGS):
        optimizer.iterate(closure, iterations, record)
        converged |= optimizer.stalled
    elif not _step_until(optimizer, closure, tensors, iterations, record):
        reason = f"the loss stopped being finite: lower the step size of {type(optimizer).__name__}"
        return Solution(tensors[0].detach().clone(), False, len(losses) - 1, torch.stack(losses), reason)
    return Solution.conclude(tensors[0].detach().clone(), losses, converged=converged, stopped=stopped)


@torch.no_grad()
def _step_until(
    optimizer: torch.optim.Optimizer,
    closure: Callable[[], Tensor],
    tensors: list[Tensor],
    iterations: int,
    record: Callable[[Tensor], bool],
) -> bool:
    """Step until `record` says stop. False if the loss or the parameters stopped being finite."""
    known: list[Tensor] = [closure()]
    best, kept = known[0], [tensor.clone() for tensor in tensors]
    for _ in range(iterations):
        # The first evaluation of each step is the one just made to record the last.
        optimizer.step(lambda: known.pop() if known else closure())  # type: ignore[arg-type, return-value]
        finite = all(tensor.isfinite().all() for tensor in tensors)
        known[:] = [closure()] if finite else []
        if not finite or not known[0].isfinite():
            for tensor, values in zip(tensors, kept, strict=True):
                tensor.copy_(values)
            return False
        if known[0] < best:
            best, kept = known[0], [tensor.clone() for tensor in tensors]
        if record(known[0]):
            break
    return True
