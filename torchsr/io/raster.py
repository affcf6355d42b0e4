"""An image on its way into a file, converted a few rows at a time so that it is never copied whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsr._checks import as_float, working_dtype

_STRIP_VALUES = 1 << 20


@dataclass(frozen=True)
class Placement:
    """Where an image lies in a FITS frame."""

    cards: str  # the frame's header
    name: str  # its file's
    region: tuple[float, float, float, float]  # left, top, width and height in its pixels


@dataclass(frozen=True)
class Raster:
    """What a format is handed to write."""

    image: Tensor  # (C, H, W), on the CPU
    dtype: np.dtype  # of the file's samples
    software: str
    profile: bytes | None = None
    placement: Placement | None = None
    levels: tuple[float, float] = (0, 1)  # the values that integer samples store as 0 and as their largest

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(H, W, C)`."""
        channels, height, width = self.image.shape
        return height, width, channels

    @property
    def planar_shape(self) -> tuple[int, ...]:
        """`(C, H, W)`, or `(H, W)` for one channel."""
        return tuple(self.image.shape[len(self.image) == 1 :])

    def strips(self) -> Iterator[np.ndarray]:
        """Contiguous `(rows, W, C)` samples, from the top."""
        for values in float_strips(self.image):
            yield np.ascontiguousarray(self._samples(values).transpose(1, 2, 0))

    def planar_strips(self) -> Iterator[np.ndarray]:
        """`(rows, W)` samples, one channel after another."""
        for plane in self.image.split(1):
            yield from (self._samples(values)[0] for values in float_strips(plane))

    def _samples(self, values: np.ndarray) -> np.ndarray:
        if self.dtype.kind == "f":
            return values.astype(self.dtype, copy=False)
        limits, (black, white) = np.iinfo(self.dtype), self.levels
        if self.levels != (0, 1):
            values = (values.astype(float) - black) / (white - black)
        scaled = np.multiply(values.clip(-2, 2), limits.max, dtype=np.float64 if self.dtype.itemsize > 2 else None)
        scaled[np.isnan(scaled)] = 0
        return np.rint(scaled.clip(limits.min, limits.max, out=scaled), out=scaled).astype(self.dtype)


def float_strips(image: Tensor) -> Iterator[np.ndarray]:
    """`(C, rows, W)` floats, from the top; they may share the image's memory."""
    for strip in image.split(max(1, _STRIP_VALUES // image[:, 0].numel()), 1):
        values = as_float(strip, "image")
        yield values.to(working_dtype(values.dtype)).numpy()
