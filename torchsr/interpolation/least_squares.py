"""The filter that best turns one image into another (Gilman, 2.4), and the offset that it implies (3.1)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_tensor, working_dtype
from torchsr.interpolation.window import (
    as_batch,
    as_images,
    as_offsets,
    check_size,
    common_count,
    read_window,
    tap_points,
    window_origins,
)

# Pixels whose taps are laid out at once: few enough to stay in a processor's cache.
_CPU_BAND, _DEVICE_BAND = 2**14, 2**21
# Relative to the taps' variance. It settles the taps that an image leaves open, as stripes do.
_RIDGE = 1e-11


@dataclass(frozen=True)
class FilterFit:
    """Least-squares filters; `...` is `(K,)` for a batch and empty otherwise.

    The floats are NaN for a pair with a blank image, or with no more pixels in common than unknowns.

    Attributes:
        filters: `(..., size, size)` with a sum of 1, for `apply_filter`.
        origins: `(..., 2)` int64, the whole offset `(x, y)` from which the taps are counted.
        offsets: `(..., 2)`, the origin plus the filter's centroid (eq. 3.13 and 3.14), in pixels:
            `target(x) ≈ source(x + offset)`.
        covariance: `(..., 2, 2)` of the offsets, if what the filter leaves unexplained is white noise.
        residual: `(...)`, the root mean square of that, in the target's units.
    """

    filters: Tensor
    origins: Tensor
    offsets: Tensor
    covariance: Tensor
    residual: Tensor


def fit_filter(
    source: Any,
    target: Any,
    *,
    size: int = 4,
    near: Any = None,
    source_mask: Any = None,
    target_mask: Any = None,
    photometric: bool = False,
) -> FilterFit:
    """Minimize `Σ (target[p] - Σ h[t] source[p + origin + t])²` with `Σ h = 1` (Gilman, eq. 2.17 and 2.18).

    The result is differentiable in both images. Channels share one filter.

    Args:
        source: `(H, W)`, `(C, H, W)` or `(K, C, H, W)`.
        target: Likewise. A single image on either side is paired with each of a batch on the other.
        size: Taps along each axis. The first lies at `-((size - 1) // 2)` from the origin.
        near: A rough offset, `(2,)` or `(K, 2)`, on which to center the taps. By default the origin is zero.
        source_mask: `(H, W)` or `(K, H, W)`, true where a pixel counts, or its weight. NaN pixels never count.
        target_mask: Likewise.
        photometric: Whether to allow the target a gain and a constant of its own.
    """
    source, target, size = as_images(source, "source"), as_images(target, "target"), check_size(size)
    batched, dtype = max(source.ndim, target.ndim) == 4, torch.promote_types(source.dtype, target.dtype)
    source, target = as_batch(source), as_batch(target)
    if source.shape[1:] != target.shape[1:]:
        shapes = " and ".join(str(tuple(images.shape[1:])) for images in (source, target))
        raise ValueError(f"source and target must have one shape (C, H, W), not {shapes}")
    near = source.new_zeros(2) if near is None else as_offsets(near, "near").to(source.device)
    origins = window_origins(near, size).reshape(-1, 2)
    source, source_weights = _weigh(source, source_mask, "source_mask")
    target, target_weights = _weigh(target, target_mask, "target_mask")
    count = common_count(source=len(source), target=len(target), near=len(origins))
    origins = origins.expand(count, 2)
    parts = [part.expand(count, -1, -1, -1) for part in (source, source_weights, target, target_weights)]
    band = _CPU_BAND if source.device.type == "cpu" else _DEVICE_BAND
    step = max(1, band // source[0].numel())
    groups = zip(*(part.split(step) for part in (*parts, origins)), strict=True)
    sums = [_moments(a, b, c, d, origin, size, band) for a, b, c, d, origin in groups]
    moments, pixels = map(torch.cat, zip(*sums, strict=True))
    filters, centroids, covariance, residual = _solve(moments, pixels, size, photometric)
    floats = [value.to(working_dtype(dtype)) for value in (filters, origins + centroids, covariance, residual)]
    fields = (floats[0], origins, *floats[1:])
    return FilterFit(*(field if batched or count > 1 else field[0] for field in fields))


def _weigh(images: Tensor, mask: Any, name: str) -> tuple[Tensor, Tensor]:
    """The images, zero where they do not count, and their weights `(K, 1, H, W)`."""
    weights = images.isfinite().all(1, keepdim=True).float()
    if mask is not None:
        given = as_tensor(mask, name).to(weights)
        if given.shape[-2:] != images.shape[2:] or given.numel() not in (weights[0].numel(), weights.numel()):
            raise ValueError(f"{name} must have shape {tuple(weights[:, 0].shape)}, not {tuple(given.shape)}")
        weights = weights * given.reshape(-1, *weights.shape[1:]).nan_to_num().clamp_min(0)
    return images.where(weights > 0, 0), weights


def _moments(
    source: Tensor, source_weights: Tensor, target: Tensor, weights: Tensor, origins: Tensor, size: int, band: int
) -> tuple[Tensor, Tensor]:
    """Mean products `(K, size² + 2, size² + 2)` of the taps, the target and 1, and the effective pixel count."""
    count, channels, height, width = target.shape
    source = read_window(source, origins, size, mirror=True).double()
    least = read_window(source_weights, origins, size, mirror=False)
    for axis, length in ((2, height), (3, width)):
        least = torch.stack([least.narrow(axis, tap, length) for tap in range(size)]).amin(0)
    weights = weights.double() * least
    weights = weights / (channels * weights.sum((1, 2, 3), keepdim=True)).clamp_min(1e-100)
    # Without the common level, a faint scene on a bright ground keeps its digits.
    level = (target.detach() * weights).sum((1, 2, 3), keepdim=True)
    source, target, roots = source - level, target - level, weights.sqrt()
    moments = source.new_zeros(count, size**2 + 2, size**2 + 2)
    rows = max(1, band // (count * channels * width))
    for top in range(0, height, rows):
        end = min(top + rows, height)
        taps = [source[:, :, top + i : end + i, j : j + width] for i in range(size) for j in range(size)]
        wanted = target[:, :, top:end]
        columns = torch.stack([*taps, wanted, torch.ones_like(wanted)], 1).mul_(roots[:, None, :, top:end])
        moments = moments + columns.flatten(2) @ columns.flatten(2).mT
    squares = channels * weights.square().sum((1, 2, 3))
    return moments, (1 / squares).where(squares > 0, 0)


def _solve(moments: Tensor, pixels: Tensor, size: int, photometric: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The filters, their centroids, the centroids' covariance and the residual."""
    taps = tap_points(size, moments.device)
    products, means = moments[:, :-1, :-1], moments[:, :-1, -1:]
    centered = products - means * means.mT
    variances = centered.detach().diagonal(dim1=1, dim2=2)
    varied = variances > 1e-13 * products.diagonal(dim1=1, dim2=2) + 1e-60
    unknowns = len(taps) + (1 if photometric else -1)
    solvable = varied.all(1) & (pixels > unknowns + 0.5)
    identity = torch.eye(len(taps) + 1, dtype=moments.dtype, device=moments.device)
    # A harmless system stands in for a hopeless one, so that its gradient cannot spoil the batch's.
    products = (centered if photometric else products).where(solvable[:, None, None], identity + 1)
    ridge = _RIDGE * variances[:, :1, None].where(solvable[:, None, None], 1)
    among, wanted = products[:, :-1, :-1], products[:, :-1, -1:]
    inverse = torch.linalg.inv_ex(among + ridge * identity[1:, 1:])[0]
    weights = inverse @ wanted
    # One step of refinement recovers the digits that the inverse of a smooth image's matrix loses.
    weights = weights + inverse @ (wanted - among @ weights - ridge * weights)
    if not photometric:
        pull = inverse.sum(2, keepdim=True)
        share = pull / pull.sum(1, keepdim=True)
        weights = weights + share * (1 - weights.sum(1, keepdim=True))
        inverse = inverse - share * pull.mT
    error = (products[:, -1:, -1:] + weights.mT @ (among @ weights - 2 * wanted)).maximum(ridge * 1e-4)
    gain = weights.sum(1, keepdim=True)
    centroids = (weights / gain).mT @ taps
    slopes = (taps - centroids) / gain
    covariance = slopes.mT @ inverse @ slopes * error / (pixels - unknowns).clamp_min(0.5)[:, None, None]
    results = ((weights / gain).reshape(-1, size, size), centroids[:, 0], covariance, error.sqrt().flatten())
    a, b, c, d = (value.where(solvable.reshape(-1, *[1] * (value.ndim - 1)), torch.nan) for value in results)
    return a, b, c, d
