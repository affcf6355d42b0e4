"""The bilinear operator, which takes a pixel for a point."""

import math
from collections.abc import Sequence
from typing import Any

from torchsr.operators.interpolating import InterpolatingCamera
from torchsr.operators.sensor import Sensor


class Bilinear(InterpolatingCamera):
    """Each frame pixel is the image interpolated at the point where its center lands (van der Walt, eq. 7).

    It reads four image pixels at any scale, so beyond a scale of about 2 it skips some, and reconstructions
    oscillate: prefer `Polygon`. A `psf` is applied in the frame's own coordinates, and is then all the blur
    there is. Arguments are those of `Camera`.
    """

    def __init__(
        self,
        motion: Any,
        frame_shape: Sequence[int],
        scale: float = 2,
        psf: Any = 0,
        *,
        field_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(motion, frame_shape, scale, psf, order=1, field_shape=field_shape)

    def _cells_per_pixel(self) -> int:
        return 1 if self.psf is None else math.ceil(self.scale) | 1

    def _sensor(self) -> Sensor:
        return Sensor(self.frame_shape, self._cells_per_pixel(), self.psf, spot=[])
