"""Properties of a burst, measured from the burst itself."""

from torchsr.estimation.blur import estimate_blur
from torchsr.estimation.consensus import agreeing_pixels
from torchsr.estimation.focus import sharpness
from torchsr.estimation.levels import Levels
from torchsr.estimation.limits import (
    diffraction_cutoff,
    fused_noise,
    largest_useful_scale,
    optical_transfer,
    sensor_transfer,
    system_transfer,
)
from torchsr.estimation.noise import excess_variance, leverage
from torchsr.estimation.noise_floor import estimate_noise
from torchsr.estimation.screening import Screening, screen_frames

__all__ = [
    "Levels",
    "Screening",
    "agreeing_pixels",
    "diffraction_cutoff",
    "estimate_blur",
    "estimate_noise",
    "excess_variance",
    "fused_noise",
    "largest_useful_scale",
    "leverage",
    "optical_transfer",
    "screen_frames",
    "sensor_transfer",
    "sharpness",
    "system_transfer",
]
