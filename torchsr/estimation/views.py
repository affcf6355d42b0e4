"""Smoothed frames laid over each other, in which aliasing hardly shows and real differences do."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.geometry import sample_spline, transform_grid
from torchsr.geometry.filtering import gaussian_blur
from torchsr.geometry.grid import pair

# Up to so many frames, comparing whole planes is several times quicker than sorting each pixel.
_MOST_COMPARED = 32


def smooth(frames: Tensor, mask: Tensor | None, sigma: float) -> Tensor:
    """`(K, C, H, W)` blurred over the pixels that count, and NaN where too few do."""
    if mask is None:
        return gaussian_blur(frames, sigma)
    share = gaussian_blur(mask[:, None].to(frames.dtype), sigma)
    return gaussian_blur(frames.where(mask[:, None], 0), sigma) / share.where(share > 0.6, torch.nan)


def to_reference(planes: Tensor, transforms: Tensor, flow: Tensor | None, stride: int = 1) -> Tensor:
    """Planes `(K, C, H, W)` of each frame at every `stride`-th pixel of the reference; NaN where it saw nothing."""
    height, width = planes.shape[2:]
    spacing = torch.diag(transforms.new_tensor([stride, stride, 1]))
    shape = (-(-height // stride), -(-width // stride))
    points = pair(*transform_grid(torch.linalg.inv(transforms) @ spacing, shape, dtype=planes.dtype))
    if flow is not None:
        dense = _dense(flow, planes)
        points = points - _sample(dense, points - _sample(dense, points).movedim(1, -1)).movedim(1, -1)
    x, y = points.unbind(-1)
    outside = torch.minimum(x, y).clamp_(max=width - 1 - x).clamp_(max=height - 1 - y) < 0
    return _sample(planes, points).masked_fill_(outside[:, None], torch.nan)


def to_frames(planes: Tensor, transforms: Tensor, flow: Tensor | None) -> Tensor:
    """The reverse: planes `(K, C, H, W)` on the reference's pixels, at each frame's."""
    points = pair(*transform_grid(transforms, planes.shape[2:], dtype=planes.dtype))
    if flow is not None:
        points += torch.einsum("kij,kjhw->khwi", transforms[:, :2, :2].to(planes), _dense(flow, planes))
    return _sample(planes, points)


def middle(values: Tensor) -> Tensor:
    """The median over frames, without the NaN; of an even number, the mean of the two in the middle."""
    count = (values == values).sum(0, keepdim=True, dtype=torch.int32).long()
    ordered = _sort(values.nan_to_num(torch.inf, torch.inf, -torch.inf))
    median = (ordered.gather(0, (count - 1).clamp_(min=0) >> 1) + ordered.gather(0, count >> 1)) / 2
    return median.masked_fill_(count == 0, torch.nan)[0]


def _sort(values: Tensor) -> Tensor:
    """Along the first axis, by Batcher's merge exchange (Knuth, 1998, algorithm 5.2.2 M)."""
    count = len(values)
    if not 1 < count <= _MOST_COMPARED:
        return values.movedim(0, -1).contiguous().sort().values.movedim(-1, 0)
    planes, bits = list(values), [1 << power for power in reversed(range((count - 1).bit_length()))]
    for bit in bits:
        for distance, side in [(bit, 0), *((higher - bit, bit) for higher in bits if higher > bit)]:
            for first in range(count - distance):
                if first & bit == side:
                    a, b = planes[first], planes[first + distance]
                    planes[first], planes[first + distance] = torch.minimum(a, b), torch.maximum(a, b)
    return torch.stack(planes)


def _dense(flow: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(flow.to(like), like.shape[2:], mode="bilinear")


def _sample(planes: Tensor, points: Tensor) -> Tensor:
    return sample_spline(planes, points, order=1)
