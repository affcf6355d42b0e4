"""Solvers, which know nothing of images."""

from torchsr.solvers.cg import conjugate_gradient
from torchsr.solvers.solution import Callback, Solution

__all__ = ["Callback", "Solution", "conjugate_gradient"]
