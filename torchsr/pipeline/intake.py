"""The arguments that describe the recording: checked, weighed against the memory, and only then read."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_frames, as_mask, check_choice, read_burst, working_dtype
from torchsr._limits import check_size
from torchsr.io import Burst
from torchsr.pipeline.memory import Load
from torchsr.pipeline.scene import Window, as_window
from torchsr.pipeline.source import Source

_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
# Above this many values, 8-bit files are held as bytes.
_FEW_VALUES = 1 << 24


def open_source(
    frames: Any,
    mask: Any,
    scale: float,
    *,
    region: Any,
    tile: int | None,
    bayer: str | None,
    white_level: float | None,
    linear: bool,
    device: torch.device | str | None,
) -> tuple[Source, Window | None, Load]:
    if isinstance(frames, Burst):
        bayer, white_level = bayer or frames.bayer, white_level or frames.white_level
        linear = linear and frames.bayer is None
        as_bytes = frames.stored_dtype == "u1" and frames.bit_depth == 8 and math.prod(frames.shape) > _FEW_VALUES
        unread = math.prod(frames.shape) * (1 if as_bytes else frames.dtype.itemsize)
    else:
        if white_level is None and _holds_integers(frames):
            white_level = 1.0
        frames, as_bytes, unread = as_frames(frames), False, 0
    count, channels, height, width = frames.shape
    window = None if region is None else as_window(region, (height, width))
    check_size(count, channels, height, width, scale if window is None else 1)
    if white_level is not None and not (isinstance(white_level, Real) and 0 < white_level < math.inf):
        raise ValueError(f"white_level must be a positive number, such as 1 or 255, not {white_level!r}")
    if linear and white_level is None:
        raise ValueError("linear=True needs white_level, the value of white in these frames, such as 1 or 255")
    if bayer is not None:
        bayer = check_choice(bayer.upper() if isinstance(bayer, str) else bayer, _PATTERNS, "bayer")
        if channels != 1 or min(height, width) < 3:
            raise ValueError(f"a Bayer mosaic has one channel and 3 x 3 pixels or more, not {tuple(frames.shape)}")

    worker = torch.device(getattr(frames, "device", "cpu") if device is None else device)
    load = Load(
        count=count,
        channels=channels if bayer is None else 3,
        shape=(height, width) if window is None else (window.height, window.width),
        scale=scale,
        itemsize=working_dtype(frames.dtype).itemsize,
    )
    load.check(tile, unread, worker)
    pixels, counts = _read_bytes(frames, mask) if as_bytes else read_burst(frames, mask)
    source = Source(
        pixels=pixels.detach(), mask=counts, device=worker, bayer=bayer, white_level=white_level, linear=linear
    )
    return source, window, load


def _holds_integers(frames: Any) -> bool:
    first = frames[0] if isinstance(frames, list | tuple) and frames else frames
    return "int" in str(getattr(first, "dtype", ""))


def _read_bytes(burst: Burst, mask: Any) -> tuple[Tensor, Tensor | None]:
    pixels = torch.empty(burst.shape, dtype=torch.uint8, device="cpu")
    for stored, frame in zip(pixels, burst, strict=True):
        stored.copy_(frame.mul_(255).round_())
    given, alpha = as_mask(mask, pixels), burst.read_mask()
    return pixels, given if alpha is None else alpha if given is None else given & alpha
