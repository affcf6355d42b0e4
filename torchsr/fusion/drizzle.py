"""Drizzle (Fruchter and Hook, 2002)."""

from numbers import Real

import torch
from torch import Tensor

from torchsr.fusion.holes import fill_holes
from torchsr.fusion.samples import Samples
from torchsr.geometry import pixel_grid, transform_points
from torchsr.operators.overlap import overlap_footprints

_DROPS_PER_CHUNK = 1 << 15


def drizzle(samples: Samples, *, pixfrac: float = 0.6) -> Tensor:
    """Shrink each pixel to a drop, and average the drops by their overlap with each output pixel.

    Args:
        samples: The burst.
        pixfrac: A drop's side, as a share of a pixel's.
    """
    if not isinstance(pixfrac, Real) or not 0.01 <= float(pixfrac) <= 4:
        raise ValueError(f"pixfrac must be a number from 0.01 to 4, such as 0.6, not {pixfrac!r}")
    frames, (height, width) = samples.frames, samples.output_shape
    square = samples.transforms.new_tensor([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * pixfrac / 2
    centers = pixel_grid(samples.frame_shape, device=frames.device)
    # What falls outside collects in a rim of one pixel, which is cut off.
    totals = frames.new_zeros(frames.shape[1] + 1, (height + 2) * (width + 2))
    for frame, transform, kept in zip(frames, samples.to_output @ samples.transforms, samples.kept, strict=True):
        values = torch.cat([frame, torch.ones_like(frame[:1])])[:, kept]
        for part, places in zip(values.split(_DROPS_PER_CHUNK, 1), centers[kept].split(_DROPS_PER_CHUNK), strict=True):
            if len(places):
                corners = transform_points(transform[None], square[:, None] + places)[0].permute(2, 0, 1) + 1
                pixels, shares = overlap_footprints(corners.contiguous(), frames.dtype).inside((height + 2, width + 2))
                totals.index_add_(1, pixels.flatten(), (part[:, None] * shares).flatten(1))
    totals = totals.unflatten(1, (height + 2, width + 2))[:, 1:-1, 1:-1]
    return fill_holes(totals[:-1] / totals[-1].clamp(min=1e-4), totals[-1] > 1e-4)
