"""The burst as it was recorded, and what is known of the sensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsr._checks import as_float, working_dtype
from torchsr.geometry.filtering import correlate, extend_edges
from torchsr.io import decode_srgb, encode_srgb
from torchsr.operators import Mosaic, demosaic

_PIXELS_AT_ONCE = 1 << 24


@dataclass(frozen=True, kw_only=True)
class Source:
    """Recorded pixels. They stay where and as they are stored until a part of them is needed.

    Attributes:
        pixels: `(K, C, H, W)`: floats, or bytes that stand for 0..1.
        mask: `(K, H, W)` bool beside them, or None if all count.
        device: Where the work is done.
        bayer: The mosaic's pattern, if `pixels` are one.
        white_level: The value at which the sensor clips, if known.
        linear: Whether values are to be decoded from sRGB for the solve.
    """

    pixels: Tensor
    mask: Tensor | None
    device: torch.device
    bayer: str | None
    white_level: float | None
    linear: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[2], self.pixels.shape[3]

    @property
    def dtype(self) -> torch.dtype:
        """That of the result."""
        return self.pixels.dtype if self.pixels.is_floating_point() else torch.float32

    def __len__(self) -> int:
        return len(self.pixels)

    def select(self, frames: Sequence[int] | slice) -> "Source":
        chosen = frames if isinstance(frames, slice) else list(frames)
        return replace(self, pixels=self.pixels[chosen], mask=None if self.mask is None else self.mask[chosen])

    def values(self) -> Tensor:
        return as_float(self.pixels.to(self.device), "frames")

    def counted(self) -> Tensor | None:
        return None if self.mask is None else self.mask.to(self.device)

    def for_alignment(self) -> Tensor:
        """The frames, without a mosaic's pattern, which would hold them in place. Many are made gray."""
        step = max(1, _PIXELS_AT_ONCE // math.prod(self.shape))
        if len(self) > 3 * step and self.pixels.shape[1] > 1:
            gray = torch.empty(len(self), 1, *self.shape, dtype=self.dtype, device=self.device)
            for first in range(0, len(self), step):
                gray[first : first + step, 0] = self.select(slice(first, first + step)).values().mean(1)
            return gray
        frames = self._safe_values()
        if self.bayer is None:
            return frames
        taps = frames.new_tensor([0.25, 0.5, 0.25])
        return extend_edges(correlate(frames, taps[:, None] * taps), 1, 1)

    def light(self) -> Tensor:
        """The frames as they are solved for: in full color, and in linear light if that was asked."""
        frames = self._safe_values().to(working_dtype(self.dtype))
        if self.linear and self.white_level:
            frames = decode_srgb(frames / self.white_level) * self.white_level
        return frames if self.bayer is None else demosaic(frames, self.bayer)

    def encode(self, image: Tensor) -> Tensor:
        """An image of `light`, encoded as the frames were."""
        return encode_srgb(image / self.white_level) * self.white_level if self.linear and self.white_level else image

    def sites(self) -> Tensor | None:
        return None if self.bayer is None else Mosaic(self.bayer).sites(self.shape, device=self.device)

    def clipped(self) -> Tensor | None:
        return None if self.white_level is None else self.values().amax(1) >= 0.998 * self.white_level

    def _safe_values(self) -> Tensor:
        """Filters across a mosaic must not spread what masked pixels hold."""
        frames, mask = self.values(), self.counted()
        if mask is None or self.bayer is None:
            return frames
        kept = frames.where(mask[:, None], torch.nan)
        return kept.where(mask[:, None], kept.nanmean((2, 3), keepdim=True).nan_to_num())
