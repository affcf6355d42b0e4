"""The median filter for irregular samples."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_partial_transforms, read_burst
from torchsr.fusion.neighbors import nearest_neighbors
from torchsr.fusion.samples import Samples

# Both of the thesis's radii, 0.35 for 10 frames and 0.25 for 20, give circles that hold this many on average.
_SAMPLES_PER_CIRCLE = 4
_SAMPLES_PER_BAND = 1 << 17


def irregular_median(frames: Any, transforms: Any, *, mask: Any = None, radius: float | None = None) -> Tensor:
    """Replace each pixel by the median of all frames' pixels that land near it (Sánchez-Beato, section 5.2).

    This removes outliers, such as stuck pixels and a few misaligned frames, before any fusion method.

    Args:
        frames: `(K, C, H, W)` or `(K, H, W)` as a tensor or an array, a list of frames, or a `Burst`.
        transforms: `(K, 3, 3)`, from each frame to the reference. A frame whose matrix is all NaN does not count.
        mask: `(K, H, W)`, true or positive where a pixel counts. Pixels that are not finite never count.
        radius: Of the circle, in pixels of the reference frame. A larger one removes more outliers and more detail.
            By default `√(4 / πK)`.

    Returns:
        `(K, C, H, W)`, differentiable in the frames' values. Pixels that do not count, or land far outside the
        reference frame, are as they were.
    """
    if radius is not None and not 0 <= radius < math.inf:
        raise ValueError(f"radius must be a number of frame pixels from 0, not {radius}")
    burst, counts = read_burst(frames, mask)
    matrices, known = (part.detach().to(burst.device) for part in as_partial_transforms(transforms, len(burst)))
    samples = Samples(burst, matrices, counts, (burst.shape[2], burst.shape[3]))
    kept = samples.kept & known[:, None, None]
    filtered = burst.clone()
    if kept.any():
        if radius is None:
            radius = math.sqrt(_SAMPLES_PER_CIRCLE / (math.pi * int(known.sum())))
        expected = math.ceil(math.pi * radius**2 * len(burst))
        medians = _medians(samples.positions[kept], burst.transpose(0, 1)[:, kept], radius, expected)
        filtered.transpose(0, 1)[:, kept] = medians
    return filtered


def _medians(points: Tensor, values: Tensor, radius: float, expected: int) -> Tensor:
    """For each of `points` `(N, 2)`, the median of the `values` `(C, N)` in its circle; a band of rows at a time."""
    heights, order = points[:, 1].sort()
    medians = []
    for band in order.split(_SAMPLES_PER_BAND):
        centers = points[band]
        near = order[(heights >= centers[0, 1] - radius) & (heights <= centers[-1, 1] + radius)]
        count = 2 * expected + 2
        distances, indices = nearest_neighbors(points[near], centers, count)
        while count < len(near) and (distances[:, -1] <= radius).any():
            count *= 2
            distances, indices = nearest_neighbors(points[near], centers, count)
        inside = distances <= radius
        ranked = values[:, near[indices]].where(inside, math.inf).sort(-1).values
        sizes = inside.sum(1, keepdim=True)
        middle = torch.cat([(sizes - 1) // 2, sizes // 2], 1)
        medians.append(ranked.gather(-1, middle.expand(len(values), -1, -1)).mean(-1))
    return torch.cat(medians, 1)[:, order.argsort()]
