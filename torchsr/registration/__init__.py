"""Frames to motion."""

from torchsr.registration.interface import METHODS, Registration, register

__all__ = ["METHODS", "Registration", "register"]
