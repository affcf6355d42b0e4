"""Noise from the residual of a fit, allowing for the share of it that the fit has absorbed."""

import torch
from torch import Tensor

from torchsr.geometry.filtering import gaussian_blur
from torchsr.operators import Camera, ShiftedBox

# White noise alone makes the local variance vary by about this factor.
_CHANCE_EXCESS = 1.3


def leverage(data: Tensor, prior: Tensor, unknowns_per_sample: float | Tensor) -> Tensor:
    """The degrees of freedom of a regularized fit, as a share `h` of its samples; the noise's variance is
    then the mean squared residual over `1 - h`.

    For samples at random places, `h = unknowns_per_sample · mean((1 - h) data / ((1 - h) data + prior))`.
    The factor `1 - h` on the right is the loss to aliasing, and keeps `h` below 1 however few the frames.

    Args:
        data: The data term's curvature at each of `F` frequencies, `(..., F)`.
        prior: The prior's, `(..., F)`.
        unknowns_per_sample: How many unknowns those frequencies stand for, per sample.

    Returns:
        `h`, of shape `(...)`.
    """
    ratio = prior / data.clamp(min=torch.finfo(data.dtype).tiny ** 0.5)
    # The right side is concave in 1 - h, so Newton's method climbs to the root from 0 without overshooting.
    free = torch.zeros_like(ratio[..., :1])
    for _ in range(12):
        inverse = 1 / (free + ratio + 1e-12)
        excess = free - 1 + unknowns_per_sample * (free * inverse).mean(-1, keepdim=True)
        free = free - excess / (1 + unknowns_per_sample * (ratio * inverse**2).mean(-1, keepdim=True))
    return 1 - free[..., 0].clamp(1e-3, 1)


def excess_variance(residual: Tensor, camera: Camera, mean_square: float, weights: Tensor | None = None) -> Tensor:
    """By what factor, at least 1, frames disagree at each place more than they do on average.

    Args:
        residual: `(K, 1, H, W)`.
        camera: The model that left it.
        mean_square: The average.
        weights: `(K, 1, H, W)`.

    Returns:
        A map of `camera.field_shape`.
    """
    weights = torch.ones_like(residual) if weights is None else weights
    squares, counts = gaussian_blur(_coarse(camera).adjoint(torch.cat([residual**2 * weights, weights], 1)), 1)
    mean = max(mean_square, 1e-20)
    return ((squares + mean) / (counts + 1) / (mean * _CHANCE_EXCESS)).clamp(min=1)


def mean_among_frames(values: Tensor, camera: Camera) -> Tensor:
    """For each pixel of `values` `(K, 1, H, W)`, their mean over all frames at the place that it saw."""
    coarse = _coarse(camera)
    return coarse(coarse.backproject(values))


def _coarse(camera: Camera) -> Camera:
    return ShiftedBox(camera.motion, camera.frame_shape, 1, field_shape=camera.field_shape)
