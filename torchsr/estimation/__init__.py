"""Properties of a burst, measured from the burst itself."""

from torchsr.estimation.levels import Levels
from torchsr.estimation.noise import leverage

__all__ = ["Levels", "leverage"]
