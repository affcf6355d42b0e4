"""Under pure shifts, the samples around an output pixel repeat from one frame pixel to the next (Gilman, 4.2.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.fusion.neighbors import nearest_neighbors, weigh_neighbors
from torchsr.fusion.samples import Samples
from torchsr.geometry import pixel_grid


def is_periodic(samples: Samples) -> bool:
    """Whether the frames are only shifted, and the scale is whole."""
    linear = samples.transforms - torch.eye(3, device=samples.transforms.device)
    linear[:, :2, 2] = 0
    whole = all(fine % coarse == 0 for fine, coarse in zip(samples.output_shape, samples.frame_shape, strict=True))
    return whole and bool(linear.abs().max() < 1e-14)


def break_ties(samples: Samples) -> Samples:
    """Move each frame by a hair, so that every search prefers the same one of equally distant samples."""
    transforms = samples.transforms.clone()
    steps = torch.arange(1, len(transforms) + 1, dtype=transforms.dtype, device=transforms.device)
    transforms[:, :2] += 1e-10 * (steps[:, None] * steps.new_tensor([1, 0.618]))[..., None] * transforms[:, 2:]
    return replace(samples, transforms=transforms)


@dataclass(frozen=True)
class FilterBank:
    """The `R` nearest samples to each of the `P` phases: the output pixels in one frame pixel, row by row.

    Attributes:
        samples: A burst that `is_periodic`.
        taps: `(P, R, 3)`: each sample's frame, and its `(x, y)` there less that of the frame pixel.
        offsets: `(P, R, 2)`, from the output pixel to each sample.
    """

    samples: Samples
    taps: Tensor
    offsets: Tensor

    @classmethod
    def nearest(cls, samples: Samples, count: int) -> "FilterBank":
        (height, width), device = samples.frame_shape, samples.frames.device
        used = samples.kept.flatten(1).any(1).nonzero()[:, 0]
        shifts = samples.transforms[used, :2, 2]
        reach = math.ceil(math.sqrt(count / len(used))) + 1
        window = pixel_grid((2 * reach + 1,) * 2, device=device).flatten(0, 1) - reach
        pixels = window - shifts.round()[:, None]
        points = (pixels + shifts[:, None]).flatten(0, 1)
        taps = torch.cat([used.repeat_interleave(len(window))[:, None], pixels.flatten(0, 1).long()], 1)
        rows, columns = samples.output_shape[0] // height, samples.output_shape[1] // width
        phases = samples.targets[:rows, :columns].flatten(0, 1)
        _, chosen = nearest_neighbors(points, phases, count)
        return cls(samples, taps[chosen], points[chosen] - phases[:, None])

    @cached_property
    def complete(self) -> Tensor:
        """`(H, W)` bool: the frame pixels at which every tap finds a sample."""
        taps = self.taps.flatten(0, 1).unique(dim=0).tolist()
        return torch.stack([_shifted(self.samples.kept[frame], x, y) for frame, x, y in taps]).all(0)

    def read(self, phase: int) -> Tensor:
        """The values under one phase's taps, `(R, C, H, W)`."""
        frames = self.samples.frames.unbind()
        return torch.stack([_shifted(frames[frame], x, y) for frame, x, y in self.taps[phase].tolist()])

    def apply(self, weights: Tensor, weigh: Callable[[Tensor], Tensor]) -> Tensor:
        """The image from `weights` `(P, R)`; where a tap is missing, that of `weigh_neighbors` with `weigh`."""
        samples, (height, width) = self.samples, self.samples.frame_shape
        weights = weights.to(samples.frames.dtype)
        phases = torch.stack([torch.tensordot(row, self.read(phase), 1) for phase, row in enumerate(weights)], -1)
        rows, columns = samples.output_shape[0] // height, samples.output_shape[1] // width
        image = phases.unflatten(-1, (rows, columns)).transpose(2, 3).reshape(-1, *samples.output_shape)
        rest = (~self.complete).repeat_interleave(rows, 0).repeat_interleave(columns, 1)
        if rest.any():
            image[:, rest] = weigh_neighbors(self._near_gaps(), samples.targets[rest], weights.shape[1], weigh)
        return image

    def _near_gaps(self) -> Samples:
        """Only the samples that an incomplete pixel may need: any other has a complete set of taps in its way."""
        samples, (height, width) = self.samples, self.samples.frame_shape
        reach = math.ceil(self.offsets.norm(dim=-1).max()) + 3
        near = (~self.complete)[None].float()
        near = F.max_pool2d(near, (2 * reach + 1, 1), 1, (reach, 0))
        near = F.max_pool2d(near, (1, 2 * reach + 1), 1, (0, reach))[0] > 0
        columns = samples.positions[:, :1, :, 0].round().clamp(0, width - 1).long()
        rows = samples.positions[:, :, :1, 1].round().clamp(0, height - 1).long()
        return replace(samples, mask=samples.kept & near[rows, columns])


def _shifted(image: Tensor, x: int, y: int) -> Tensor:
    """At each pixel, the value `(x, y)` further on; zero beyond the border."""
    if abs(y) >= image.shape[-2] or abs(x) >= image.shape[-1]:
        return torch.zeros_like(image)
    return F.pad(image, (-x, x, -y, y))
