"""Properties of a burst, measured from the burst itself."""

from torchsr.estimation.levels import Levels
from torchsr.estimation.noise import excess_variance, leverage
from torchsr.estimation.noise_floor import estimate_noise

__all__ = ["Levels", "estimate_noise", "excess_variance", "leverage"]
