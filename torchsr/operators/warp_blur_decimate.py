"""Elad and Feuer's observation model."""

import math

from torchsr.operators.interpolating import InterpolatingCamera


class WarpBlurDecimate(InterpolatingCamera):
    """The image is interpolated on a fine grid that moves with the frame, blurred, and averaged into pixels.

    `frame = D H W image` (Elad and Feuer 1997; equation 7 of Rochefort et al. 2006), under any motion. The grid has
    `ceil(scale)` cells to a pixel's side. Interpolation aliases where a frame is zoomed out: `TwoShear` and
    `Polygon` do not. Other arguments are those of `Camera`.

    Args:
        order: 0 (nearest neighbor, whose gradient in the motion is zero), 1 (bilinear) or 3 (cubic B-spline).

    Example:
        >>> import torch, torchsr
        >>> camera = torchsr.operators.WarpBlurDecimate(torch.eye(3)[None], frame_shape=(1, 2), scale=2)
        >>> camera(torch.tensor([[[0.0, 2, 4, 4], [2, 4, 4, 4]]]))
        tensor([[[[2., 4.]]]])
    """

    def _cells_per_pixel(self) -> int:
        return math.ceil(self.scale)
