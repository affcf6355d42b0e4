"""The main command: files in, one image out."""

import time
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import torchsr
from torchsr.cli.options import Device, Quiet, find_device, parse_crop, parse_frames
from torchsr.cli.reporting import print_summary, progress_bar


def resolve(
    *inputs: Annotated[str, Parameter(name="INPUT")],
    output: Annotated[Path, Parameter(alias="-o")],
    scale: float | None = None,
    reference: int | None = None,
    motion: str | None = None,
    psf: float | None = None,
    method: str | None = None,
    frames: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    frame_axes: str | None = None,
    crop: str | None = None,
    bit_depth: int | None = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Combine several frames of one scene into a sharper, larger image.

    Args:
        inputs: Image files, a folder, a glob, a TIFF stack or a video.
        output: The image to write: .png, .tif or .jpg.
        scale: How many times larger, any number from 1. By default 2.
        reference: The frame whose view the result has, counted from 0 among those chosen. By default 0.
        motion: translation, euclidean, similarity, affine or homography. By default the simplest that fits.
        psf: The optics' blur, as a Gaussian sigma in frame pixels.
        method: auto (the default) for the best result, or fast.
        frames: A:B uses frames from A up to but not including B, counted from 0; A:B:STEP skips some.
        frame_axes: The axes of a TIFF stack that count frames, such as T, where that is ambiguous.
        crop: X,Y,W,H uses only that rectangle of every frame.
        bit_depth: 8 or 16; 32 or 64 for a float TIFF. By default that of the input.
    """
    if not inputs:
        raise ValueError("no input was given: name image files, a folder or a video")
    chosen = slice(None) if frames is None else parse_frames(frames)
    window = None if crop is None else parse_crop(crop)
    options: dict[str, Any] = {
        "scale": scale,
        "reference": reference,
        "motion": motion,
        "psf": psf,
        "method": method,
        "device": None if device is None else find_device(device),
    }
    # What the user left out is left to the library, so that each default is set in one place.
    given = {name: value for name, value in options.items() if value is not None}

    open_burst, super_resolve = torchsr.open_burst, torchsr.super_resolve  # loaded before the clock starts
    start = time.perf_counter()
    burst = open_burst(inputs, frames=chosen, frame_axes=frame_axes)
    if window is not None:
        burst = burst.crop(*window)
    torchsr.io.check_output(output, burst, bit_depth=bit_depth)
    with progress_bar(quiet=quiet) as progress:
        result = super_resolve(burst, progress=progress, **given)
    torchsr.write_image(output, result.image, like=burst, bit_depth=bit_depth)
    if not quiet:
        height, width = result.image.shape[1:]
        print_summary(result, time.perf_counter() - start, wrote=f"{output}, {width} x {height}")
