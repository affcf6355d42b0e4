"""The options that choose a burst, which the commands share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import torchsr
from torchsr.cli.options import parse_frames, parse_rectangle

if TYPE_CHECKING:
    from torchsr.io import Burst

Input = Annotated[str, Parameter(name="INPUT", help="Image files, a folder, a glob, a TIFF stack or a video.")]
Frames = Annotated[
    str | None,
    Parameter(
        allow_leading_hyphen=True,
        help="A:B uses frames from A up to but not including B, counted from 0; A:B:STEP skips some.",
    ),
]
FrameAxes = Annotated[
    str | None, Parameter(help="The axes of a TIFF stack that count frames, such as T, where that is ambiguous.")
]
Crop = Annotated[str | None, Parameter(help="X,Y,W,H uses only that rectangle of every frame.")]


def open_inputs(inputs: Sequence[str], frames: str | None, frame_axes: str | None, crop: str | None) -> "Burst":
    if not inputs:
        raise ValueError("no input was given: name image files, a folder or a video")
    chosen = slice(None) if frames is None else parse_frames(frames)
    window = None if crop is None else parse_rectangle(crop, "--crop")
    burst = torchsr.open_burst(inputs, frames=chosen, frame_axes=frame_axes)
    return burst if window is None else burst.crop(*window)


def given(**options: Any) -> dict[str, Any]:
    """What the user left out is left to the library, so that each default is set in one place."""
    return {name: value for name, value in options.items() if value is not None}
