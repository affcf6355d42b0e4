"""Frames to motion."""

from torchsr.registration.interface import Registration, register
from torchsr.registration.methods import METHODS

__all__ = ["METHODS", "Registration", "register"]
