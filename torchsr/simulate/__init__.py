"""Synthetic bursts with a known answer, and scenes to make them from."""

from typing import TYPE_CHECKING, Any

from torchsr.simulate.bursts import SimulatedBurst, burst
from torchsr.simulate.motion import random_flow, random_motion
from torchsr.simulate.patterns import chart, star
from torchsr.simulate.rendering import render

if TYPE_CHECKING:
    from torchsr.simulate.random_burst import RandomBurst

__all__ = ["RandomBurst", "SimulatedBurst", "burst", "chart", "random_flow", "random_motion", "render", "star"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, since torchvision takes seconds to import.
    if name == "RandomBurst":
        from torchsr.simulate.random_burst import RandomBurst

        return RandomBurst
    raise AttributeError(f"module 'torchsr.simulate' has no attribute {name!r}")
