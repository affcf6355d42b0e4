"""Inversion of an observation model."""

from torchsr.reconstruction.adaptive import Estimate, adaptive_map

__all__ = ["Estimate", "adaptive_map"]
