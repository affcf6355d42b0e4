"""Camera raw files, through rawpy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchsr._limits import check_size
from torchsr.io.color import Camera
from torchsr.io.frame import Format, Header, Pixels, Request, import_extra

_SUFFIXES = ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .srf .raf .orf .rw2 .rwl .pef .srw .3fr .iiq .erf .mrw .kdc .dcr"
_BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's code, by LibRaw's
_XYZ_FROM_SRGB = ((0.4124, 0.3576, 0.1805), (0.2126, 0.7152, 0.0722), (0.0193, 0.1192, 0.9505))


def inspect(path: Path, request: Request) -> list[Header]:
    with _open(path) as raw:
        sizes = raw.sizes
        check_size(1, 1, sizes.height, sizes.width)
        if raw.num_colors != 1 and not raw.color_desc.startswith(b"RGB"):
            raise ValueError("its sensor's colors are not red, green and blue, so develop it to 16-bit TIFF first")
        bayer = _bayer(raw)
        shape = (sizes.height, sizes.width, 1 if bayer or raw.num_colors == 1 else 3)
        return [Header(path, shape, 16, orientation=_ORIENTATIONS[sizes.flip & 7], bayer=bayer, camera=_camera(raw))]


def decode(headers: Sequence[Header]) -> Iterator[Pixels]:
    for header in headers:
        with _open(header.path) as raw:
            pixels = _mosaic(raw) if header.bayer else _demosaicked(raw)
        yield pixels


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    rawpy = import_extra("rawpy", "raw", path)
    try:
        with path.open("rb") as file, rawpy.imread(file) as raw:
            yield raw
    except rawpy.LibRawError as error:
        raise ValueError("it is truncated, damaged, or from a camera that this rawpy does not know") from error


def _tile(raw: Any) -> list[int]:
    """The color indices of the first 2 x 2 visible pixels; `raw_color` counts from the margin's corner."""
    top, left = raw.sizes.top_margin, raw.sizes.left_margin
    return [raw.raw_color(top + row, left + column) for row in (0, 1) for column in (0, 1)]


def _bayer(raw: Any) -> str | None:
    if raw.num_colors == 1 or raw.raw_pattern is None or raw.raw_pattern.shape != (2, 2):
        return None
    pattern = "".join(chr(raw.color_desc[index]) for index in _tile(raw))
    return pattern if pattern in _BAYER else None


def _mosaic(raw: Any) -> Pixels:
    # Many sensors saturate somewhat below the largest code, and say so.
    declared = [level for level in raw.camera_white_level_per_channel or () if level > raw.white_level / 2]
    white = min([raw.white_level, *declared])
    mosaic = raw.raw_image_visible.astype(np.float32)
    for position, color in enumerate(_tile(raw)):
        black, plane = raw.black_level_per_channel[color], mosaic[position // 2 :: 2, position % 2 :: 2]
        plane -= black  # noise below black is kept, or shadows would average too bright
        plane /= white - black
    return Pixels(mosaic.clip(max=1, out=mosaic)[..., None], 1)


def _demosaicked(raw: Any) -> Pixels:
    """Linear camera colors, for sensors that have no Bayer mosaic."""
    import rawpy

    color = raw.postprocess(
        output_color=rawpy.ColorSpace.raw,
        output_bps=16,
        gamma=(1, 1),
        user_wb=[1, 1, 1, 1],
        user_flip=0,
        no_auto_bright=True,
        adjust_maximum_thr=0,
    )
    return Pixels(np.atleast_3d(color)[..., : 1 if raw.num_colors == 1 else 3], 65535)


def _camera(raw: Any) -> Camera:
    if raw.num_colors == 1:
        return Camera((1.0,), ((1.0,),))
    balances = (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3], (1, 1, 1))
    gains = next(each for each in balances if min(each) > 0)
    matrix = raw.color_matrix[:, :3].astype(float)
    if not matrix.any():  # the file has none, but LibRaw may know the camera
        from_srgb = raw.rgb_xyz_matrix[:3] @ np.array(_XYZ_FROM_SRGB)
        matrix = np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True)) if from_srgb.any() else np.eye(3)
    return Camera(tuple(gain / min(gains) for gain in gains), tuple(map(tuple, matrix.tolist())))


FORMAT = Format(tuple(_SUFFIXES.split()), inspect, decode)
