"""Motion alone, at the image's own resolution."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsr.geometry import resize_matrix, scaled_shape
from torchsr.operators.interpolating import InterpolatingCamera


class Warp(InterpolatingCamera):
    """The image as each frame sees it, before the sensor: `(..., C, sH, sW)` to `(..., K, C, sH, sW)`.

    It is the first step of `Decimate(s) @ Blur(psf, s) @ Warp(motion, frame_shape, s)`. Its own `frame_shape`
    and `valid` are those of the fine frames that it makes.

    Args:
        motion: As in `Camera`: in the pixels of recorded frames of `frame_shape`, whatever the `scale`.
        order: 0 (nearest neighbor, whose gradient in the motion is zero), 1 (bilinear) or 3 (cubic B-spline).
    """

    def __init__(
        self,
        motion: Any,
        frame_shape: Sequence[int],
        scale: float = 1,
        order: int = 1,
        *,
        field_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(motion, frame_shape, scale, order=order, field_shape=field_shape)
        self.frame_shape = scaled_shape(self._recorded_shape, self.scale)

    def _cells_per_pixel(self) -> int:
        return 1

    def _locate(
        self, grid_to_frame: Tensor, shape: Sequence[int], dtype: torch.dtype, frames: slice = slice(None)
    ) -> tuple[Tensor, Tensor]:
        fine = scaled_shape(self._recorded_shape, self.scale)
        to_recorded = resize_matrix(fine, self._recorded_shape, device=grid_to_frame.device)
        return super()._locate(to_recorded @ grid_to_frame, shape, dtype, frames)

    def _inside(self) -> Tensor:
        return self._inside_by_corners(scaled_shape(self._recorded_shape, self.scale))
