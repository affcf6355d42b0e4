"""The prior's weight, from the noise and the image so far."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.objectives import SteeredSmoothness

# Chosen on scikit-image's photographs, across noise levels, frame counts and blurs.
_GAIN = 2.05
_SHARP_ROUGHNESS = 1.6
_MOST_EXCESS = 3
_GRID_ERROR = 0.37
_LIGHTEST, _HEAVIEST = 1e-5, 1e3


def contrast(image: Tensor, scale: float) -> Tensor:
    """The mean length of each channel's gradient per frame pixel, `(..., C)`."""
    dy, dx = image.diff(dim=-2)[..., 1:], image.diff(dim=-1)[..., 1:, :]
    return torch.addcmul(dx * dx, dy, dy).sqrt_().mean((-2, -1)).nan_to_num().mul(scale).clamp(min=1e-10)


def grid_error(scale: float) -> float:
    """About how far frames differ from the model only because the scene is not flat within image pixels,
    as a share of the image's typical slope."""
    return _GRID_ERROR / scale**2


def curvature(image: Tensor, scale: int, noise: float) -> float:
    """The prior's share of second derivatives, given the noise relative to the image's typical slope.

    Slopes alone suit a sharp photograph. A soft scene, or heavy noise, calls for a steeper cut of fine detail.
    """
    coarse = F.avg_pool2d(image[:1], scale)
    first, second = (sum(coarse.diff(n=n, dim=axis).square().sum() for axis in (1, 2)) for n in (1, 2))
    softness = (_SHARP_ROUGHNESS - float(second / (first + 1e-20))) / _SHARP_ROUGHNESS
    return 0.13 * max(softness, 0) + 0.02 * min(max(noise / 0.15 - 1, 0), 1)


def prior_weight(
    prior: SteeredSmoothness, image: Tensor, variance: Tensor, freedom: Tensor, slope: Tensor, scale: float
) -> Tensor:
    """The ratio of the noise's variance to the prior's in each channel, `(C, 1, 1)`.

    The prior's variance is the geometric mean of two estimates. MacKay's, the image's energy per degree of
    `freedom`, follows the spectrum where the data fade out but can run away; the squared `slope` cannot.
    """
    energy = (image * prior.normal(image)).sum((1, 2)).clamp(min=1e-20)
    spread = torch.minimum((energy / freedom.clamp(min=1e-6)).sqrt(), _MOST_EXCESS * slope) * slope
    weight = _GAIN * (variance + (grid_error(scale) * slope) ** 2) / spread
    return weight.clamp(_LIGHTEST, _HEAVIEST)[:, None, None]
