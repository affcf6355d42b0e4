"""Solvers, which know nothing of images."""

from torchsr.solvers.cg import conjugate_gradient
from torchsr.solvers.descent import minimize
from torchsr.solvers.implicit import implicit_minimizer
from torchsr.solvers.irls import reweighted_least_squares
from torchsr.solvers.lbfgs import BoundedLBFGS
from torchsr.solvers.lsqr import lsqr
from torchsr.solvers.solution import Callback, Solution

__all__ = [
    "BoundedLBFGS",
    "Callback",
    "Solution",
    "conjugate_gradient",
    "implicit_minimizer",
    "lsqr",
    "minimize",
    "reweighted_least_squares",
]
