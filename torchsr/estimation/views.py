"""Smoothed frames laid over each other, in which aliasing hardly shows and real differences do."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.geometry import sample_spline, transform_grid
from torchsr.geometry.filtering import gaussian_blur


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
    points = torch.stack(transform_grid(torch.linalg.inv(transforms) @ spacing, shape, dtype=planes.dtype), -1)
    if flow is not None:
        dense = _dense(flow, planes)
        points = points - _sample(dense, points - _sample(dense, points).movedim(1, -1)).movedim(1, -1)
    x, y = points.unbind(-1)
    outside = (x < 0) | (x > width - 1) | (y < 0) | (y > height - 1)
    return _sample(planes, points).masked_fill_(outside[:, None], torch.nan)


def to_frames(planes: Tensor, transforms: Tensor, flow: Tensor | None) -> Tensor:
    """The reverse: planes `(K, C, H, W)` on the reference's pixels, at each frame's."""
    points = torch.stack(transform_grid(transforms, planes.shape[2:], dtype=planes.dtype), -1)
    if flow is not None:
        points += torch.einsum("kij,kjhw->khwi", transforms[:, :2, :2].to(planes), _dense(flow, planes))
    return _sample(planes, points)


def middle(values: Tensor) -> Tensor:
    """The median over frames, without the NaN; of an even number, the mean of the two in the middle."""
    ordered = values.movedim(0, -1).contiguous().sort().values
    count = ordered.isnan().logical_not_().sum(-1, keepdim=True)
    return ((ordered.gather(-1, (count - 1).clamp(min=0) // 2) + ordered.gather(-1, count // 2)) / 2)[..., 0]


def _dense(flow: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(flow.to(like), like.shape[2:], mode="bilinear")


def _sample(planes: Tensor, points: Tensor) -> Tensor:
    return sample_spline(planes, points, order=1)
