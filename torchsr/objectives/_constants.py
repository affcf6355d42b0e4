"""Thresholds and other positive constants, which may be numbers, tensors or learned."""

from numbers import Real

import torch
from torch import Tensor, nn


class Positive(nn.Module):
    """A positive number or tensor. A tensor keeps its place in the caller's graph.

    With `learnable`, the parameter is the logarithm, so that no step of an optimizer makes it negative.
    """

    stored: Tensor

    def __init__(self, value: float | Tensor, name: str, *, learnable: bool = False) -> None:
        super().__init__()
        if isinstance(value, bool) or not isinstance(value, Real | Tensor):
            raise TypeError(f"{name} must be a positive number or tensor, not {value!r}")
        held = value if isinstance(value, Tensor) else torch.tensor(float(value), dtype=torch.float64, device="cpu")
        if not ((held > 0) & held.isfinite()).all():
            raise ValueError(f"{name} must be positive and finite, not {value}")
        self._logarithmic = learnable and not isinstance(held, nn.Parameter)
        if self._logarithmic:
            held = nn.Parameter(held.detach().log())
        if isinstance(held, nn.Parameter):
            self.register_parameter("stored", held)
        else:
            self.register_buffer("stored", held)

    def forward(self, like: Tensor | None = None) -> Tensor:
        """The value, with the type and device of `like`."""
        value = self.stored.exp() if self._logarithmic else self.stored
        return value if like is None else value.to(like)
