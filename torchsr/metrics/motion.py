"""How close estimated motion is to the truth."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_transforms, check_shape
from torchsr.geometry import pixel_grid, resize_matrix, transform_points

_MOST_POINTS_PER_SIDE = 64


def motion_error(estimated: Any, true: Any, frame_shape: Sequence[int]) -> Tensor:
    """The RMS distance, in frame pixels, between where two sets of transforms put the frames' pixels.

    The reference frame, the first that both sets leave in place, is not counted: it is right by definition.

    Args:
        estimated: `(K, 3, 3)`, from each frame to the reference.
        true: `(K, 3, 3)`, to the same reference.
        frame_shape: `(H, W)`. Large frames are measured on an even grid of 64 points a side.

    Returns:
        A float64 scalar.
    """
    estimated = as_transforms(estimated, name="estimated")
    true = as_transforms(true, len(estimated), "true").to(estimated.device)
    shape = check_shape(frame_shape, "frame_shape")
    grid_shape = [min(side, _MOST_POINTS_PER_SIDE) for side in shape]
    to_frame = resize_matrix(grid_shape, shape, device=true.device)
    points = transform_points(to_frame[None], pixel_grid(grid_shape, device=true.device))[0]
    errors = transform_points(estimated, points) - transform_points(true, points)

    both = torch.stack([estimated, true])
    departure = both / both[..., 2:, 2:] - torch.eye(3, device=true.device)
    has_reference = bool((departure.abs().amax((0, 2, 3)) < 1e-9).any())
    counted = max(1, len(true) - has_reference)
    return torch.linalg.vector_norm(errors) / (counted * grid_shape[0] * grid_shape[1]) ** 0.5
