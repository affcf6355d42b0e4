"""Van der Walt's polygon operator."""

import math

import torch
from torch import Tensor

from torchsr.operators.overlap import overlap_footprints
from torchsr.operators.sampled import SampledCamera
from torchsr.operators.sampling import Footprints
from torchsr.operators.sensor import Sensor


class Polygon(SampledCamera):
    """Each frame pixel is the mean of the image over the quadrilateral that the motion makes of it.

    `A[m, n] = area(pixel m ∩ image pixel n) / area(pixel m)` (van der Walt, algorithm 1), exact under any
    homography and any real scale. With a `psf`, pixels are divided into cells as fine as the image's, which are
    blurred in the frame's own coordinates and then averaged. Arguments are those of `Camera`.

    Example:
        >>> import torch, torchsr
        >>> camera = torchsr.operators.Polygon(torch.eye(3)[None], frame_shape=(1, 2), scale=2)
        >>> camera(torch.tensor([[[0.0, 2, 4, 4], [2, 4, 4, 4]]]))
        tensor([[[[2., 4.]]]])
    """

    def _cells_per_pixel(self) -> int:
        return 1 if self.psf is None else math.ceil(self.scale)

    def _points(self, sensor: Sensor, cells: Tensor) -> Tensor:
        rows, columns = sensor.shape
        grid = torch.stack(self._locate(sensor.grid_to_frame(-0.5), (rows + 1, columns + 1), torch.float64))
        corners = torch.stack([grid[..., :-1, :-1], grid[..., :-1, 1:], grid[..., 1:, 1:], grid[..., 1:, :-1]], 1)
        return corners.flatten(2).gather(2, cells.to(grid.device).expand(2, 4, -1))

    def _footprints(self, points: Tensor, dtype: torch.dtype) -> Footprints:
        return overlap_footprints(points, dtype)
