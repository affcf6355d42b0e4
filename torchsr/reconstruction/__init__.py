"""Inversion of an observation model."""

from torchsr.reconstruction.adaptive import Estimate, adaptive_map
from torchsr.reconstruction.inversion import Reconstruction, reconstruct

__all__ = ["Estimate", "Reconstruction", "adaptive_map", "reconstruct"]
