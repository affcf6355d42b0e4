"""Sizes beyond which input is taken for a mistake or a damaged header."""

from torchsr._checks import check_scale

MAX_FRAMES = 2_000_000
MAX_FRAME_PIXELS = 5_000_000_000
MAX_FRAME_VALUES = 20_000_000_000  # pixels times channels
MAX_SCALE = 100
MAX_RESULT_PIXELS = 50_000_000_000


def check_size(count: int, channels: int, height: int, width: int, scale: float = 1) -> None:
    """Refuses a burst of shape `(count, channels, height, width)`, or its enlargement, that is past the limits."""
    scale, pixels = check_scale(scale), int(height) * int(width)
    frame = f"a frame of {width} x {height} pixels"
    if count > MAX_FRAMES:
        raise ValueError(f"{count:,} frames are past the limit of {MAX_FRAMES:,}: split the recording")
    if pixels > MAX_FRAME_PIXELS:
        raise ValueError(f"{frame} is past the limit of {MAX_FRAME_PIXELS:,} pixels: split it into tiles")
    if pixels * int(channels) > MAX_FRAME_VALUES:
        raise ValueError(
            f"{frame} and {channels:,} channels is past the limit of {MAX_FRAME_VALUES:,} values: split its channels"
        )
    if scale > MAX_SCALE:
        raise ValueError(f"scale {scale:g} is past the limit of {MAX_SCALE}: few bursts support more than 4")
    if pixels * scale**2 > MAX_RESULT_PIXELS:
        raise ValueError(
            f"{frame} at scale {scale:g} is past the limit of {MAX_RESULT_PIXELS:,} pixels: crop it or lower the scale"
        )
