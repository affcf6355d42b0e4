"""The main command: files in, one image out."""

import time
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import torchsr
from torchsr.cli.inputs import Crop, FrameAxes, Frames, Input, given, open_inputs
from torchsr.cli.options import Device, Quiet, find_device, parse_settings
from torchsr.cli.reporting import print_summary, progress_bar


def resolve(
    *inputs: Input,
    output: Annotated[Path, Parameter(alias="-o")],
    scale: float | None = None,
    reference: int | None = None,
    motion: str | None = None,
    transforms: Path | None = None,
    psf: float | None = None,
    method: str | None = None,
    option: list[str] | None = None,
    frames: Frames = None,
    frame_axes: FrameAxes = None,
    crop: Crop = None,
    bit_depth: int | None = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Combine several frames of one scene into a sharper, larger image.

    Args:
        output: The image to write: .png, .tif or .jpg.
        scale: How many times larger, any number from 1. By default 2.
        reference: The frame whose view the result has, counted from 0 among those chosen. By default 0.
        motion: translation, euclidean, similarity, affine or homography. By default the simplest that fits.
        transforms: A .json or .csv file of known motion, such as `torchsr register` writes.
        psf: The optics' blur, as a Gaussian sigma in frame pixels.
        method: auto (the default) for the best result, or fast. The direct methods: projection, pulse, delaunay,
            clough-tocher, cubic-patch, average, shift-and-add, drizzle, nearest, inverse-distance, polynomial,
            normalized-convolution. The classical ones: l2, farsiu, zomet, back-projection, pocs, frequency-domain.
        option: NAME=VALUE, a setting of the method, such as deblur=bilateral-tv. May be repeated.
        bit_depth: 8 or 16; 32 or 64 for a float TIFF. By default that of the input.
    """
    super_resolve = torchsr.super_resolve  # loaded before the clock starts
    start = time.perf_counter()
    burst = open_inputs(inputs, frames, frame_axes, crop)
    known = None if transforms is None else torchsr.load_transforms(transforms, len(burst))
    if known is not None and reference is not None:
        known = _seen_from(known, reference)
    options = given(
        scale=scale,
        reference=reference,
        motion=motion,
        transforms=known,
        psf=psf,
        method=method,
        options=parse_settings(option),
        device=None if device is None else find_device(device),
    )
    torchsr.io.check_output(output, burst, bit_depth=bit_depth)
    with progress_bar(quiet=quiet) as progress:
        result = super_resolve(burst, progress=progress, **options)
    torchsr.write_image(output, result.image, like=burst, bit_depth=bit_depth)
    if not quiet:
        height, width = result.image.shape[1:]
        print_summary(result, time.perf_counter() - start, wrote=f"{output}, {width} x {height}")


def _seen_from(transforms: Any, reference: int) -> Any:
    from torchsr._checks import check_reference

    reference = check_reference(reference, len(transforms))
    if transforms[reference].isnan().any():
        raise ValueError(f"frame {reference} has no transform in the file: choose another --reference")
    return torchsr.geometry.rebase(transforms, reference)
