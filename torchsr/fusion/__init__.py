"""Scattered samples to a grid, without iterating."""

from torchsr.fusion.interface import fuse
from torchsr.fusion.methods import METHODS

__all__ = ["METHODS", "fuse"]
