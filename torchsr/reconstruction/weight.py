"""The prior's weight, from the noise and the image so far."""

import torch
from torch import Tensor

from torchsr.objectives import SteeredSmoothness

# Chosen on scikit-image's photographs, across noise levels, frame counts and blurs.
_GAIN = 1.58
_GRID_ERROR = 0.37
_LIGHTEST, _HEAVIEST = 1e-5, 1e3


def contrast(image: Tensor, scale: float) -> Tensor:
    """The mean length of each channel's gradient per frame pixel, `(C,)`."""
    dy, dx = image.diff(dim=1)[:, :, 1:], image.diff(dim=2)[:, 1:]
    return torch.addcmul(dx * dx, dy, dy).sqrt_().mean((1, 2)).mul(scale).clamp(min=1e-10)


def grid_error(slope: Tensor, scale: float) -> Tensor:
    """About how far frames differ from the model only because the scene is not flat within image pixels."""
    return _GRID_ERROR * slope / scale**2


def prior_weight(
    prior: SteeredSmoothness, image: Tensor, variance: Tensor, freedom: Tensor, slope: Tensor, scale: float
) -> Tensor:
    """The ratio of the noise's variance to the prior's in each channel, `(C, 1, 1)`.

    The prior's variance is the geometric mean of two estimates. MacKay's, the image's energy per degree of
    `freedom`, follows the spectrum where the data fade out but can run away; the squared `slope` cannot.
    """
    energy = (image * prior.normal(image)).sum((1, 2)).clamp(min=1e-20)
    spread = (energy / freedom.clamp(min=1e-6)).sqrt() * slope
    weight = _GAIN * (variance + grid_error(slope, scale) ** 2) / spread
    return weight.clamp(_LIGHTEST, _HEAVIEST)[:, None, None]
