"""JPEG, through Pillow."""

from pathlib import Path

from torchsr.io.formats import pillow
from torchsr.io.frame import Format
from torchsr.io.raster import Raster


def encode(path: Path, raster: Raster) -> None:
    from PIL import Image

    exif = Image.Exif()
    exif[pillow.SOFTWARE] = raster.software
    height, width, channels = raster.shape
    image, top = Image.new("L" if channels == 1 else "RGB", (width, height)), 0
    for strip in raster.strips():
        image.paste(Image.fromarray(strip[..., 0] if channels == 1 else strip), (0, top))
        top += len(strip)
    # Chroma at full resolution: fine detail is the point of these images.
    image.save(path, "JPEG", quality=95, subsampling=0, icc_profile=raster.profile, exif=exif)


FORMAT = Format(
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    pillow.inspect,
    pillow.decode,
    signatures=(b"\xff\xd8\xff",),
    encode=encode,
    sample_types=("uint8",),
    channels=(1, 3),
)
