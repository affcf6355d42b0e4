"""Properties of a burst, measured from the burst itself."""

from torchsr.estimation.levels import Levels
from torchsr.estimation.noise import excess_variance, leverage

__all__ = ["Levels", "excess_variance", "leverage"]
