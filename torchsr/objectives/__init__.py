"""Data terms and priors."""

from torchsr.objectives.steered import SteeredSmoothness

__all__ = ["SteeredSmoothness"]
