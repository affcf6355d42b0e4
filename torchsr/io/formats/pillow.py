"""Images of up to 8 bits, still or animated, through Pillow."""

import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchsr._limits import check_size
from torchsr.io.frame import Format, Header, Pixels, Request, split_alpha

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

_ORIENTATION = 0x0112
SOFTWARE = 0x0131
_LIMIT_LOCK = threading.Lock()


def inspect(path: Path, request: Request) -> list[Header]:
    with _open(path) as image:
        check_size(1, 1, image.height, image.width)
        exif = image.getexif()
        header = Header(
            path,
            (image.height, image.width, 1 if image.mode in ("1", "L", "LA") else 3),
            bit_depth=8,
            has_alpha=image.has_transparency_data,
            orientation=exif.get(_ORIENTATION, 1),
            profile=None if image.mode == "CMYK" else image.info.get("icc_profile"),
            software=str(exif.get(SOFTWARE, "")),
        )
        # The further pictures in a camera's JPEG are previews, depth maps and gain maps.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    check_size(count, *header.shape)
    return [header] if count == 1 else [replace(header, index=index) for index in range(count)]


def decode(headers: Sequence[Header]) -> Iterator[Pixels]:
    with _open(headers[0].path) as image:
        for header in headers:
            with _any_size():
                image.seek(header.index or 0)
                check_size(1, 1, image.height, image.width)  # a GIF may grow
            mode = ("L" if header.stored_shape[2] == 1 else "RGB") + "A" * header.has_alpha
            yield split_alpha(np.asarray(image if image.mode == mode else image.convert(mode)))


def orientation(exif: bytes) -> int:
    """The orientation code in a block of EXIF data; upright where the block is damaged."""
    from PIL import Image

    tags = Image.Exif()
    with suppress(SyntaxError, struct.error):
        tags.load(exif)
    return tags.get(_ORIENTATION, 1)


def _open(path: Path) -> "ImageFile":
    from PIL import Image, UnidentifiedImageError

    try:
        with _any_size():
            return Image.open(path, formats=("JPEG", "PNG", "BMP", "GIF", "WEBP"))
    except UnidentifiedImageError:
        raise ValueError("it is damaged, or not an 8-bit image") from None


@contextmanager
def _any_size() -> Iterator[None]:
    """Lifts Pillow's global limit on pixels, which panoramas pass, for one call: `check_size` stands in for it."""
    from PIL import Image

    with _LIMIT_LOCK:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


FORMAT = Format((".bmp", ".gif", ".webp"), inspect, decode, signatures=(b"BM", b"GIF8", b"RIFF"))
