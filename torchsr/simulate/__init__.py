"""Synthetic bursts with a known answer, and scenes to make them from."""

from torchsr.simulate.bursts import SimulatedBurst, burst
from torchsr.simulate.motion import random_motion
from torchsr.simulate.patterns import chart, star
from torchsr.simulate.rendering import render

__all__ = ["SimulatedBurst", "burst", "chart", "random_motion", "render", "star"]
