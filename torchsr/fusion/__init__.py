"""Scattered samples to a grid, without iterating."""

from torchsr.fusion.interface import fuse
from torchsr.fusion.median import irregular_median
from torchsr.fusion.methods import METHODS
from torchsr.fusion.optimal import OptimalWeights, fit_optimal_weights

__all__ = ["METHODS", "OptimalWeights", "fit_optimal_weights", "fuse", "irregular_median"]
