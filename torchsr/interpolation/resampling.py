"""An image at a sub-pixel offset. Beyond its edges an image is mirrored, as by SciPy's `reflect`."""

from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_tensor, check_choice, working_dtype
from torchsr.geometry import spline_coefficients
from torchsr.geometry.filtering import correlate
from torchsr.geometry.kernels import cubic_b_spline, keys_cubic
from torchsr.interpolation.image_models import IMAGE_MODELS, near_optimal_filter
from torchsr.interpolation.window import (
    as_batch,
    as_images,
    as_offsets,
    check_size,
    common_count,
    read_window,
    tap_positions,
    window_origins,
)

_FIXED_KERNELS = {
    "nearest": (1, torch.ones_like),
    "linear": (2, lambda distance: 1 - distance.abs()),
    "keys": (4, keys_cubic),
    "spline": (4, cubic_b_spline),
}
_DEFAULT_SIZE = 6

KERNELS = (*IMAGE_MODELS, *_FIXED_KERNELS, "lanczos")
"""The names that `resample` takes."""


def resample(image: Any, offset: Any, *, kernel: str = "edge", size: int | None = None) -> Tensor:
    """`out(x) = image(x + offset)`, differentiable in both.

    Args:
        image: `(H, W)`, `(C, H, W)` or `(K, C, H, W)`.
        offset: `(x, y)` in pixels, `(2,)` or `(K, 2)`. The content moves the opposite way.
        kernel: "edge" or "pulse", the filters of `near_optimal_filter`; or "nearest", "linear", "keys"
            (cubic convolution), "spline" (cubic) or "lanczos".
        size: Taps along each axis for "edge", "pulse" and "lanczos"; 6 by default.

    Returns:
        The shape of `image`, or `(K, C, H, W)` for `K` offsets.
    """
    check_choice(kernel, KERNELS, "kernel")
    image = as_images(image, "image")
    offset = as_offsets(offset, "offset").to(image.device, torch.float64)
    if offset.ndim > 2:
        raise ValueError(f"offset must have shape (2,) or (K, 2), not {tuple(offset.shape)}")
    if kernel in _FIXED_KERNELS:
        taps, profile = _FIXED_KERNELS[kernel]
        if size not in (None, taps):
            raise ValueError(f"kernel {kernel!r} always has size {taps}, not {size!r}: leave size out")
    else:
        taps = _DEFAULT_SIZE if size is None else check_size(size)
        profile = lambda distance: distance.sinc() * (2 * distance / taps).sinc()  # noqa: E731
    origin = window_origins(offset, taps)
    if kernel in IMAGE_MODELS:
        filters = near_optimal_filter(offset - origin, size=taps, model=kernel)
    else:
        weights = profile(tap_positions(taps, image.device) - (offset - origin)[..., None])
        across, down = (weights / weights.sum(-1, keepdim=True)).unbind(-2)
        filters = down[..., None] * across[..., None, :]
    values = spline_coefficients(image.to(working_dtype(image.dtype))) if kernel == "spline" else image
    return apply_filter(values, filters, origin=origin).to(image.dtype)


def apply_filter(image: Any, filters: Any, *, origin: Any = (0, 0)) -> Tensor:
    """`out[p] = Σ filters[t] · image[p + origin + t]`, with taps `t` from `-((size - 1) // 2)` (Gilman, eq. 2.9).

    Args:
        image: `(H, W)`, `(C, H, W)` or `(K, C, H, W)`.
        filters: `(size, size)` or `(K, size, size)`.
        origin: Whole pixels `(x, y)`, `(2,)` or `(K, 2)`, such as `FilterFit.origins`.

    Returns:
        The shape of `image`, or `(K, C, H, W)` for `K` filters.
    """
    image, filters, origin = as_images(image, "image"), as_tensor(filters, "filters"), as_offsets(origin, "origin")
    if filters.ndim not in (2, 3) or filters.shape[-2] != filters.shape[-1] or not filters.numel():
        raise ValueError(f"filters must have shape (size, size) or (K, size, size), not {tuple(filters.shape)}")
    if (origin != origin.round()).any():
        raise ValueError("origin must be in whole pixels: use resample for a fraction of one")
    size, batched = filters.shape[-1], filters.ndim == 3 or origin.ndim > 1
    images, filters, origins = as_batch(image), filters.reshape(-1, size, size), origin.reshape(-1, 2)
    count = common_count(image=len(images), filters=len(filters), origin=len(origins))
    images = images.to(working_dtype(image.dtype)).expand(count, -1, -1, -1)
    windows = read_window(images, origins.to(image.device, torch.int64), size, mirror=True)
    pairs = zip(windows, filters.expand(count, -1, -1), strict=True)
    result = torch.stack([correlate(window, each) for window, each in pairs]).to(image.dtype)
    return result if batched else result.reshape(image.shape)
