"""Frames to motion."""

from torchsr.registration.interface import Registration, register
from torchsr.registration.methods import METHODS
from torchsr.registration.optimal_filter import optimal_filter_shifts
from torchsr.registration.tracking import track_region

__all__ = ["METHODS", "Registration", "optimal_filter_shifts", "register", "track_region"]
