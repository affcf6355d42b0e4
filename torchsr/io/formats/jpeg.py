"""JPEG, through Pillow."""

from pathlib import Path

import numpy as np

from torchsr.io.formats import pillow
from torchsr.io.frame import Format


def encode(path: Path, samples: np.ndarray, profile: bytes | None, software: str) -> None:
    from PIL import Image

    exif = Image.Exif()
    exif[pillow.SOFTWARE] = software
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    # Chroma at full resolution: fine detail is the point of these images.
    image.save(path, "JPEG", quality=95, subsampling=0, icc_profile=profile, exif=exif)


FORMAT = Format(
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    pillow.inspect,
    pillow.decode,
    signatures=(b"\xff\xd8\xff",),
    encode=encode,
    sample_types=("uint8",),
    channels=(1, 3),
)
