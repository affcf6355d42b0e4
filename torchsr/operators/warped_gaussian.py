"""Capel's operator: a Gaussian that moves with the frame."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchsr.geometry.filtering import gaussian_taps
from torchsr.operators.polygon import Polygon
from torchsr.operators.psf import GaussianPSF
from torchsr.operators.sensor import Sensor


class WarpedGaussian(Polygon):
    """Each frame pixel is the mean of the image under a Gaussian, round in the frame and warped by the motion.

    The Gaussian stands for the pixel's own area (Capel; van der Walt, section 4). It is taken as constant on
    cells at least as fine as the image's pixels, each of which is warped exactly, and is never narrower than one.

    Args:
        motion: As in `Camera`, like `frame_shape`, `scale`, `psf` and `field_shape`.
        sigma: In frame pixels; by default that of a square pixel. A tensor or parameter receives gradients.
    """

    def __init__(
        self,
        motion: Any,
        frame_shape: Sequence[int],
        scale: float = 2,
        psf: Any = 0,
        *,
        field_shape: Sequence[int] | None = None,
        sigma: float | Tensor = 12**-0.5,
    ) -> None:
        super().__init__(motion, frame_shape, scale, psf, field_shape=field_shape)
        self.spot = GaussianPSF(sigma)

    def _cells_per_pixel(self) -> int:
        return math.ceil(self.scale) | 1

    def _sensor(self) -> Sensor:
        cells = self._cells_per_pixel()
        # A cell's own area supplies a variance of 1/12.
        taps = gaussian_taps(((self.spot.sigma.double() * cells) ** 2 - 1 / 12).clamp(min=1e-12).sqrt())
        return Sensor(self.frame_shape, cells, self.psf, spot=[taps[:, None], taps[None]])
