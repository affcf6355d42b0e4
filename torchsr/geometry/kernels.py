"""Interpolation kernels as functions of the distance in pixels."""

import torch
from torch import Tensor


def cubic_b_spline(distance: Tensor) -> Tensor:
    """Four unit boxes convolved."""
    distance = distance.abs()
    return ((2 - distance).clamp_min(0) ** 3 - 4 * (1 - distance).clamp_min(0) ** 3) / 6


def keys_cubic(distance: Tensor) -> Tensor:
    """Cubic convolution with `a = -1/2`, which reproduces parabolas (Keys, 1981)."""
    distance = distance.abs()
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = -0.5 * (distance - 1) * (distance - 2).clamp(max=0) ** 2
    return torch.where(distance < 1, near, far)
