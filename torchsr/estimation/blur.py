"""The blur of the optics, read from a reconstruction that still holds it."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr._checks import as_float, as_tensor, check_scale, working_dtype
from torchsr.geometry.filtering import gaussian_blur


@torch.no_grad()
def estimate_blur(image: Any, scale: float, *, noise: float, count: int) -> float:
    """The Gaussian sigma, in frame pixels, that is safe to remove from `image` `(C, h, w)`; 0 when in doubt."""
    pixels, scale = as_float(as_tensor(image, "image"), "image"), check_scale(scale)
    gray = pixels.to(working_dtype(pixels.dtype)).mean(0)
    if min(gray.shape) < 16:
        return 0.0
    fine, coarse = _slopes(gray), _slopes(gaussian_blur(gray, 0.6, reach=3))
    peaks = fine == F.max_pool2d(fine, 3, 1, 1)
    fine, coarse = fine[peaks], F.max_pool2d(coarse, 3, 1, 1)[peaks]
    steepest = fine.topk(min(5, len(fine))).values[-1]
    if not steepest > 15 * noise / count**0.5:
        return 0.0
    variance = 0.36 / ((fine / coarse)[fine >= steepest / 2].square() - 1).clamp(min=0.02)
    excess = float(variance.median()) / scale**2 - 0.075
    return min(excess**0.5, 0.5) if excess > 0.04 else 0.0


def _slopes(gray: Tensor) -> Tensor:
    return torch.hypot(gray[1:, 1:] - gray[:-1, :-1], gray[1:, :-1] - gray[:-1, 1:])[None, 3:-3, 3:-3] / 2**0.5
