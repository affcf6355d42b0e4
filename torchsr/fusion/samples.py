"""A burst as values scattered over the reference frame."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsr.geometry import pixel_grid, resize_matrix, transform_grid, transform_points

# Samples further than this many frame pixels outside the reference frame have no say.
_MARGIN = 3


@dataclass(frozen=True)
class Samples:
    """What every fusion method is given. Coordinates are pixels of the reference frame, as `(x, y)`.

    Attributes:
        frames: `(K, C, H, W)`, float32 or float64, and zero where `mask` is false.
        transforms: `(K, 3, 3)` float64.
        mask: `(K, H, W)` bool, or None if every pixel counts.
        output_shape: Of the image to make, which covers the reference frame.
    """

    frames: Tensor
    transforms: Tensor
    mask: Tensor | None
    output_shape: tuple[int, int]

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.frames.shape[2], self.frames.shape[3]

    @cached_property
    def positions(self) -> Tensor:
        """Where every pixel's center lands, `(K, H, W, 2)` float64."""
        return torch.stack(transform_grid(self.transforms, self.frame_shape), -1)

    @cached_property
    def kept(self) -> Tensor:
        """`(K, H, W)` bool: the pixels that count and land on or near the reference frame."""
        size = self.positions.new_tensor(self.frame_shape[::-1])
        near = ((self.positions - (size - 1) / 2).abs() <= size / 2 + _MARGIN).all(-1)
        return near if self.mask is None else near & self.mask

    @cached_property
    def points(self) -> Tensor:
        """The positions of the kept pixels, `(N, 2)` float64."""
        return self.positions[self.kept]

    @cached_property
    def values(self) -> Tensor:
        """Their values, `(C, N)`, in the graph of `frames`."""
        return self.frames.transpose(0, 1)[:, self.kept]

    @cached_property
    def to_output(self) -> Tensor:
        """The `(3, 3)` map from the reference frame's pixels to the output's."""
        return resize_matrix(self.frame_shape, self.output_shape, device=self.frames.device)

    @cached_property
    def targets(self) -> Tensor:
        """The centers of the output's pixels, `(sH, sW, 2)` float64."""
        to_frame = resize_matrix(self.output_shape, self.frame_shape, device=self.frames.device)
        return transform_points(to_frame[None], pixel_grid(self.output_shape, device=self.frames.device))[0]
