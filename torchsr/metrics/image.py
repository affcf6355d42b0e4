"""How close an image is to the truth."""

import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_float, as_tensor, working_dtype

_SSIM_WINDOW = 11


def psnr(image: Any, truth: Any, *, data_range: float = 1.0, border: int = 0) -> Tensor:
    """The peak signal-to-noise ratio in dB, `10 log10(data_range² / mean((image - truth)²))`.

    Args:
        image: `(..., C, H, W)` or `(H, W)`. It is not clipped; integers are read as 0..1.
        truth: Of the same shape.
        data_range: The span from black to white.
        border: Pixels left out along each edge.

    Returns:
        One value for each image, `(...)`; infinite where the two are equal.
    """
    image, truth = _comparable(image, truth, data_range, border, least_side=1)
    return -10 * (image - truth).square().mean((-3, -2, -1)).log10()


def ssim(image: Any, truth: Any, *, data_range: float = 1.0, border: int = 0) -> Tensor:
    """The mean structural similarity (Wang et al. 2004), 1 for equal images.

    The window is an 11 x 11 Gaussian of sigma 1.5, placed wherever it fits. Arguments and result are
    shaped as for `psnr`.
    """
    from kornia.metrics import ssim as similarity_map

    image, truth = _comparable(image, truth, data_range, border, least_side=_SSIM_WINDOW)
    first, second = (values.reshape(-1, *image.shape[-3:]) for values in (image, truth))
    with torch.device(image.device), torch.autocast(image.device.type, enabled=False):
        similarity = similarity_map(first, second, _SSIM_WINDOW, eps=0.0, padding="valid")
    return similarity.mean((1, 2, 3)).reshape(image.shape[:-3])


def _comparable(image: Any, truth: Any, data_range: float, border: int, least_side: int) -> tuple[Tensor, Tensor]:
    """Both without their border, in one type and in units of `data_range`."""
    image, truth = as_float(as_tensor(image, "image"), "image"), as_float(as_tensor(truth, "truth"), "truth")
    if image.shape != truth.shape or image.ndim < 2:
        raise ValueError(
            f"image and truth must have one shape, (..., C, H, W) or (H, W), "
            f"not {tuple(image.shape)} and {tuple(truth.shape)}"
        )
    if not isinstance(data_range, Real | Tensor) or not 0 < float(data_range) < math.inf:
        raise ValueError(f"data_range must be the span from black to white, above 0, not {data_range!r}")
    if not isinstance(border, Integral) or border < 0:
        raise ValueError(f"border must be a whole number of pixels from 0, not {border!r}")
    height, width = image.shape[-2:]
    if min(height, width) - 2 * border < least_side:
        raise ValueError(
            f"images of {height} x {width} pixels are too small for a border of {border}: "
            f"at least {least_side} x {least_side} must be left"
        )
    dtype = working_dtype(torch.promote_types(image.dtype, truth.dtype))
    image, truth = (
        values[..., border : height - border, border : width - border].to(image.device, dtype) / data_range
        for values in (image, truth)
    )
    return (image, truth) if image.ndim > 2 else (image[None], truth[None])
