"""Exact areas of overlap between quadrilaterals and the pixel grid."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.operators.sampling import Footprints

_WIDEST_WINDOW = 256


def overlap_footprints(corners: Tensor, dtype: torch.dtype) -> Footprints:
    """The share of each quadrilateral that lies in each pixel, for corners `(2, 4, R)` as `x` and `y`.

    No polygon is clipped. By Green's theorem the area to the left of `X` and above `Y` is the sum over the edges
    of `∫ max(X - x, 0) dy` along the part with `y < Y`, which has a closed form. Differences of that between
    neighboring grid corners are the areas within pixels.
    """
    first = (corners.detach().amin(1) + 0.5).floor()
    # Relative to the window, coordinates are small enough for single precision.
    local = corners + (0.5 - first[:, None])
    extent = local.detach().amax((1, 2)).floor() + 1
    if not extent.max() <= _WIDEST_WINDOW:
        raise ValueError(
            f"the motion stretches one frame pixel over more than {_WIDEST_WINDOW} image pixels, "
            "or is not finite: check the transforms, or lower the optimizer's step"
        )
    columns, rows = (torch.arange(1, int(side) + 1, dtype=dtype, device=corners.device) for side in extent)
    (x0, y0), (x1, y1) = local.to(dtype), local.to(dtype).roll(-1, 1)
    rise = y1 - y0
    level = rise.abs() < torch.finfo(dtype).eps
    slope = torch.where(level, 0, x1 - x0) / torch.where(level, 1, rise)

    area = corners.new_zeros((), dtype=dtype)
    for edge in range(4):
        # How far each end is cut back to stay above each grid row, (h, R).
        cut0, cut1 = ((y[edge] - rows[:, None]).relu() for y in (y0, y1))
        height = torch.where((cut0 > 0) & (cut1 > 0), 0, rise[edge] + cut0 - cut1)
        start = columns[:, None] - (x0[edge] - cut0 * slope[edge])[:, None]
        end = columns[:, None] - (x1[edge] - cut1 * slope[edge])[:, None]
        positive = start.relu() + end.relu()
        span = (start.abs() + end.abs()).clamp(min=torch.finfo(dtype).eps)
        area = torch.addcmul(area, positive * (positive / span), height[:, None])

    shares = F.pad(area / area[-1, -1], (0, 0, 1, 0, 1, 0)).diff(dim=0).diff(dim=1)
    return Footprints(first[1].long(), first[0].long(), shares)
