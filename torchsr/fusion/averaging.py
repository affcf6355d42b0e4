"""The mean of the enlarged, aligned frames."""

import torch
from torch import Tensor

from torchsr.fusion.holes import fill_holes
from torchsr.fusion.samples import Samples
from torchsr.geometry import sample_spline, spline_coefficients, transform_points


def average(samples: Samples, *, order: int = 3) -> Tensor:
    """Enlarge each frame by a B-spline of this `order`, 0, 1 or 3, and average them where they overlap."""
    frames, size = samples.frames, samples.targets.new_tensor(samples.frame_shape[::-1])
    total = frames.new_zeros(frames.shape[1], *samples.output_shape)
    count = frames.new_zeros(samples.output_shape)
    for index, inverse in enumerate(torch.linalg.inv(samples.transforms)):
        points = transform_points(inverse[None], samples.targets)[0]
        weight = ((points - (size - 1) / 2).abs() <= size / 2 + 1e-6).all(-1).to(frames.dtype)
        frame = frames[index]
        if samples.mask is not None:
            frame = fill_holes(frame, samples.mask[index])
            weight = weight * sample_spline(samples.mask[index, None].to(frames.dtype), points, order=1)[0] ** 4
        total = total + sample_spline(spline_coefficients(frame, order=order), points, order=order) * weight
        count += weight
    return fill_holes(total / count.clamp(min=1e-3), count > 1e-3)
