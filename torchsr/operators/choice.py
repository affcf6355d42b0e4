"""The quickest operator that is accurate for a given motion."""

from collections.abc import Sequence
from typing import Any

import torch

from torchsr._checks import as_transforms
from torchsr.geometry import jacobians
from torchsr.operators.camera import Camera
from torchsr.operators.polygon import Polygon
from torchsr.operators.psf import GaussianPSF, as_psf
from torchsr.operators.shifted_box import ShiftedBox


def fastest_camera(
    transforms: Any,
    frame_shape: Sequence[int],
    scale: float = 2,
    psf: Any = 0,
    *,
    field_shape: Sequence[int] | None = None,
    tolerance: float = 0.04,
) -> Camera:
    """`ShiftedBox` where the motion is nearly rigid and the scale is whole, and `Polygon` otherwise.

    Args:
        transforms: `(K, 3, 3)`. The other arguments are those of `Camera`.
        tolerance: How far, in frame pixels, a pixel's corner may lie from that of an upright unit square.
            The default allows 3 degrees, or a zoom of 5%.
    """
    linear = jacobians(as_transforms(transforms).detach(), frame_shape)
    blur = as_psf(psf, scale)
    # A square, and a round blur, are the same after a quarter turn or a flip.
    if blur is None or isinstance(blur, GaussianPSF):
        upright = linear.round().clamp(-1, 1)
        upright = upright * (upright.mT @ upright == torch.eye(2, device=linear.device)).all(
            (-2, -1), keepdim=True
        )
    else:
        upright = torch.eye(2, device=linear.device)
    corners = linear.new_tensor([[0.5, 0.5], [0.5, -0.5]])
    rigid = ((linear - upright) @ corners).norm(dim=-2).max() <= tolerance
    fits = scale == int(scale) and min(field_shape or frame_shape) > 1
    return (ShiftedBox if rigid and fits else Polygon)(
        transforms, frame_shape, scale, psf, field_shape=field_shape
    )
