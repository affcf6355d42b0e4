"""The burst as it was recorded, and what is known of the sensor."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import check_choice, read_burst, working_dtype
from torchsr._limits import check_size
from torchsr.geometry.filtering import correlate, extend_edges
from torchsr.io import Burst, decode_srgb, encode_srgb
from torchsr.operators import Mosaic, demosaic

_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


@dataclass(frozen=True, kw_only=True)
class Source:
    """Recorded pixels.

    Attributes:
        pixels: `(K, C, H, W)`.
        mask: `(K, H, W)` bool, or None if all count.
        bayer: The mosaic's pattern, if `pixels` are one.
        white_level: The value at which the sensor clips, if known.
        linear: Whether values are to be decoded from sRGB for the solve.
    """

    pixels: Tensor
    mask: Tensor | None
    bayer: str | None
    white_level: float | None
    linear: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[2], self.pixels.shape[3]

    def __len__(self) -> int:
        return len(self.pixels)

    def for_alignment(self) -> Tensor:
        """The frames, without a mosaic's pattern, which would hold them in place."""
        if self.bayer is None:
            return self.pixels
        taps = self.pixels.new_tensor([0.25, 0.5, 0.25])
        inner = correlate(self._counted(), taps[:, None] * taps)
        return extend_edges(inner, 1, 1)

    def light(self) -> Tensor:
        """The frames as they are solved for: in full color, and in linear light if that was asked."""
        frames = self._counted().to(working_dtype(self.pixels.dtype))
        if self.linear and self.white_level:
            frames = decode_srgb(frames / self.white_level) * self.white_level
        return frames if self.bayer is None else demosaic(frames, self.bayer)

    def encode(self, image: Tensor) -> Tensor:
        """An image of `light`, encoded as the frames were."""
        return encode_srgb(image / self.white_level) * self.white_level if self.linear and self.white_level else image

    def sites(self) -> Tensor | None:
        return None if self.bayer is None else Mosaic(self.bayer).sites(self.shape, device=self.pixels.device)

    def clipped(self) -> Tensor | None:
        return None if self.white_level is None else self.pixels.amax(1) >= 0.998 * self.white_level

    def _counted(self) -> Tensor:
        """Filters across a mosaic must not spread what masked pixels hold."""
        if self.mask is None or self.bayer is None:
            return self.pixels
        kept = self.pixels.where(self.mask[:, None], torch.nan)
        return kept.where(self.mask[:, None], kept.nanmean((2, 3), keepdim=True).nan_to_num())


def open_source(
    frames: Any,
    mask: Any,
    scale: float,
    *,
    bayer: str | None,
    white_level: float | None,
    linear: bool,
    device: torch.device | str | None,
) -> Source:
    """Check the arguments of `super_resolve` that describe the recording, and read it."""
    if isinstance(frames, Burst):
        check_size(*frames.shape, scale=scale)
        bayer, white_level = bayer or frames.bayer, white_level or frames.white_level
        linear = linear and frames.bayer is None
    elif white_level is None and "int" in str(
        getattr(frames[0] if isinstance(frames, list) and frames else frames, "dtype", "")
    ):
        white_level = 1.0
    if white_level is not None and not (isinstance(white_level, Real) and 0 < white_level < math.inf):
        raise ValueError(f"white_level must be a positive number, such as 1 or 255, not {white_level!r}")
    if linear and white_level is None:
        raise ValueError("linear=True needs white_level, the value of white in these frames, such as 1 or 255")
    pixels, counts = read_burst(frames, mask, device)
    check_size(len(pixels), pixels.shape[1], pixels.shape[2], pixels.shape[3], scale)
    if bayer is not None:
        bayer = check_choice(bayer.upper() if isinstance(bayer, str) else bayer, _PATTERNS, "bayer")
        if pixels.shape[1] != 1 or min(pixels.shape[2:]) < 3:
            raise ValueError(
                f"a Bayer mosaic has one channel and 3 x 3 pixels or more, not shape {tuple(pixels.shape)}"
            )
    return Source(pixels=pixels.detach(), mask=counts, bayer=bayer, white_level=white_level, linear=linear)
