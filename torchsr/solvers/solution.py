"""What every solver returns."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

Callback = Callable[[int, Tensor, Tensor], object]
"""Called after each iteration with its number from 1, the estimate and the loss. Returning True stops."""


@dataclass(frozen=True)
class Solution:
    """An estimate and how the solver reached it.

    Attributes:
        x: The estimate, which is always finite.
        converged: Whether the tolerance was met.
        iterations: How many were run.
        losses: `(iterations + 1,)`, the loss at the start and after each iteration.
        reason: Why the solver stopped.
    """

    x: Tensor
    converged: bool
    iterations: int
    losses: Tensor
    reason: str
