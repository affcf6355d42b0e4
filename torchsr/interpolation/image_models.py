"""Filters that are optimal for a model of images, and so nearly optimal for most (Gilman, 2.5 and 2.6)."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsr._checks import check_choice
from torchsr.geometry.kernels import cubic_b_spline
from torchsr.interpolation.window import as_offsets, check_size, tap_points

_POINTS_PER_SIDE = 16


def pulse_covariance(separations: Tensor) -> Tensor:
    """The covariance `(...)` of two pixels `(dx, dy)` apart, `(..., 2)`, in a scene of pixel-sized squares.

    It is `β3(dx) β3(dy)` with the cubic B-spline `β3` (Gilman, eq. 2.36 and 2.37), and zero from 2 pixels on.
    """
    x, y = cubic_b_spline(as_offsets(separations, "separations")).unbind(-1)
    return x * y


def edge_covariance(separations: Tensor) -> Tensor:
    """The covariance `(...)`, up to a constant, of two pixels `(..., 2)` apart in a scene of straight edges.

    Edges take all directions and positions, as in Gilman's rings (2.5.2) and figure 2.7. One passes between two
    points in proportion to their distance, so this is minus the mean distance between points of the two pixels.
    """
    separations = as_offsets(separations, "separations")
    count = _POINTS_PER_SIDE
    lags = torch.arange(1 - count, count, dtype=separations.dtype, device=separations.device) / count
    shares = (1 - lags.abs()) / count
    x, y = (separations[..., None] + lags).square().unbind(-2)
    # The floor keeps the slope finite where two points coincide.
    return -(x[..., None, :] + y[..., None]).clamp_min(1e-12).sqrt() @ shares @ shares


IMAGE_MODELS = {"pulse": pulse_covariance, "edge": edge_covariance}


def near_optimal_filter(offset: Any, *, size: int = 4, model: str = "pulse", smoothing: float = 0.0) -> Tensor:
    """The filter with a sum of 1 that best predicts a model image at `offset` (Gilman, eq. 2.38).

    Args:
        offset: `(x, y)` in pixels, `(..., 2)`; best from 0 to 1 for an even size, and within ±0.5 for an odd one.
        size: Taps along each axis. The first lies at `-((size - 1) // 2)`.
        model: "pulse" or "edge"; see `pulse_covariance` and `edge_covariance`.
        smoothing: The standard deviation of noise, relative to the model's contrast.

    Returns:
        `(..., size, size)` for `apply_filter`, differentiable in `offset`.
    """
    covariance = IMAGE_MODELS[check_choice(model, IMAGE_MODELS, "model")]
    offset, size = as_offsets(offset, "offset"), check_size(size)
    if not 0 <= smoothing < math.inf:
        raise ValueError(f"smoothing must be a number from 0, not {smoothing!r}")
    taps = tap_points(size, offset.device)
    among = covariance(taps[:, None] - taps) + torch.diag(taps.new_full((len(taps),), smoothing**2))
    # The last row and column hold the sum to 1, by a Lagrange multiplier.
    system = F.pad(among, (0, 1, 0, 1), value=1.0)
    system[-1, -1] = 0
    wanted = F.pad(covariance(offset.reshape(-1, 1, 2) - taps), (0, 1), value=1.0)
    return torch.linalg.solve(system, wanted.T).T[:, :-1].reshape(*offset.shape[:-1], size, size).to(offset.dtype)
