"""TIFF images and stacks, through tifffile."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.io.formats.tiff_stack import Planes, find_frames
from torchsr.io.frame import Format, Header, Pixels, Request, muted, white_level
from torchsr.io.raster import Raster

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_PREMULTIPLIED_ALPHA, _ALPHA = 1, 2
_JPEG = (6, 7)
_LARGEST_CLASSIC = 2**32 - 2**27  # bytes of samples, leaving room for a profile


def inspect(path: Path, request: Request) -> list[Header]:
    with muted("tifffile"), _open(path) as tiff:
        _check_complete(tiff)
        if tiff.pages.first.is_dng:
            raise ValueError("it is a camera raw file, so rename it to end in .dng")
        headers = [_header(path, tiff, planes) for planes in find_frames(tiff, request)]
    if not headers:
        raise ValueError("it holds only thumbnails")
    return headers if len(headers) == 1 else [replace(each, index=k) for k, each in enumerate(headers)]


def decode(headers: Sequence[Header]) -> Iterator[Pixels]:
    with muted("tifffile"), _open(headers[0].path) as tiff:
        for header in headers:
            parts = [_decode_page(tiff, index, header.address.sample) for index in header.address.pages]
            if len(parts) == 1:
                yield parts[0]
            else:
                alphas = [part.alpha for part in parts if part.alpha is not None]
                alpha = np.min(alphas, 0) if alphas else None
                yield Pixels(np.concatenate([part.color for part in parts], 2), parts[0].white, alpha)


def encode(path: Path, raster: Raster) -> None:
    import tifffile

    channels = raster.shape[2]
    tifffile.imwrite(
        path,
        (strip.tobytes() for strip in raster.strips()),
        shape=raster.shape[:2] if channels == 1 else raster.shape,
        dtype=raster.dtype,
        bigtiff=raster.image.numel() * raster.dtype.itemsize > _LARGEST_CLASSIC,
        photometric="rgb" if channels == 3 else "minisblack",
        planarconfig=None if channels == 1 else "contig",
        extrasamples=None if channels in (1, 3) else [0] * (channels - 1),  # none of them is alpha
        iccprofile=raster.profile,
        software=raster.software,
        metadata=None,
    )


def _open(path: Path) -> Any:
    import tifffile

    return tifffile.TiffFile(path, _multifile=False)


def _check_complete(tiff: Any) -> None:
    """tifffile reads what is left of a cut file, which would pass for a shorter burst."""
    file, layout = tiff.filehandle, tiff.tiff
    complete = len(tiff.pages) > 0
    if complete and not tiff.is_scanimage:  # whose chain of pages tifffile does not follow
        file.seek(tiff.pages.next_page_offset)
        complete = not any(file.read(layout.offsetsize))
    for page in tiff.pages if complete else ():
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        complete &= 0 < max(ends, default=0) <= file.size
    if complete and len(tiff.pages) == 1:
        first = tiff.pages.first
        count = (tiff.imagej_metadata or {}).get("images", 1)
        complete = count == 1 or not first.is_final or first.dataoffsets[0] + count * first.nbytes <= file.size
    if not complete:
        raise ValueError("the file is truncated")


def _page(tiff: Any, index: int) -> Any:
    """The page that describes plane `index`."""
    return tiff.pages[min(index, len(tiff.pages) - 1)].aspage()


def _alpha_sample(page: Any) -> int | None:
    first_extra = page.samplesperpixel - len(page.extrasamples)
    kinds = enumerate(page.extrasamples, first_extra)
    return next((index for index, kind in kinds if kind in (_PREMULTIPLIED_ALPHA, _ALPHA)), None)


def _header(path: Path, tiff: Any, planes: Planes) -> Header:
    page = _page(tiff, planes.pages[0])
    model = page.photometric
    decoded_to_rgb = model == _YCBCR and page.compression in _JPEG
    if model not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR):
        raise ValueError(f"its color model, {getattr(model, 'name', model)}, must be converted to RGB first")
    if page.dtype is None or page.dtype.kind == "c" or page.imagedepth > 1:
        raise ValueError("its samples are not real numbers in flat pages")
    has_alpha = planes.sample is None and _alpha_sample(page) is not None
    if planes.sample is not None:
        channels = 1
    elif model in (_PALETTE, _CMYK) or decoded_to_rgb:
        channels = 3
    else:
        channels = page.samplesperpixel - has_alpha
    return Header(
        path,
        (page.imagelength, page.imagewidth, channels * len(planes.pages)),
        bit_depth=_palette(page)[1] if model == _PALETTE else page.bitspersample,
        kind=page.dtype.kind.replace("b", "u"),
        has_alpha=has_alpha,
        orientation=int(page.tags.valueof("Orientation", 1)),
        profile=None if model == _CMYK else page.iccprofile,
        software=page.software,
        address=planes,
    )


def _palette(page: Any) -> tuple[np.ndarray, int]:
    """`(N, 3)` colors and their depth: writers put 8-bit colors in either byte of an entry, or in both."""
    colors = page.colormap.T
    high, low = colors >> 8, colors & 255
    if not high.any():
        return low, 8
    return (high, 8) if not low.any() or (low == high).all() else (colors, 16)


def _samples(tiff: Any, index: int) -> np.ndarray:
    """`(H, W, S)` as stored."""
    page = _page(tiff, index)
    if index == page.index:
        samples = page.asarray()
    else:  # planes without a page of their own follow the last page's
        tiff.filehandle.seek(page.dataoffsets[0] + (index - page.index) * page.nbytes)
        samples = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size).reshape(page.shape)
    return np.moveaxis(samples, 0, 2) if page.axes == "SYX" else np.atleast_3d(samples)


def _decode_page(tiff: Any, index: int, sample: int | None) -> Pixels:
    page, color = _page(tiff, index), _samples(tiff, index)
    white = white_level(page.dtype.kind, page.bitspersample)
    if sample is not None:
        return Pixels(color[..., sample, None], white)
    alpha = None
    if (at := _alpha_sample(page)) is not None:
        color, alpha = np.delete(color, at, 2), color[..., at]
        if _PREMULTIPLIED_ALPHA in page.extrasamples:
            color = color / (np.where(alpha > 0, alpha, white)[..., None] / white)
    if page.photometric == _PALETTE:
        colors, bit_depth = _palette(page)
        return Pixels(colors[color[..., 0].astype(np.intp)], white_level("u", bit_depth), alpha)
    if page.photometric == _WHITE_IS_ZERO and page.dtype.kind != "f":
        color = white - color
    elif page.photometric == _CMYK:
        color = (white - color[..., :3]) * (1 - color[..., 3:4] / white)
    elif page.photometric == _YCBCR and page.compression not in _JPEG:
        color = _ycbcr_to_rgb(color, white)
    return Pixels(color, white, alpha)


def _ycbcr_to_rgb(color: np.ndarray, white: float) -> np.ndarray:
    """With TIFF's default coefficients, those of ITU-R BT.601."""
    luma, middle = color[..., 0], (white + 1) / 2
    red, blue = luma + 1.402 * (color[..., 2] - middle), luma + 1.772 * (color[..., 1] - middle)
    return np.dstack([red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue]).clip(0, white)


FORMAT = Format(
    (".tif", ".tiff"),
    inspect,
    decode,
    signatures=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    encode=encode,
    sample_types=("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"),
)
