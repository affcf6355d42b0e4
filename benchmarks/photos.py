"""Photographs that are installed with scikit-image.

The astronaut is NASA's (public domain); the camera is Lav Varshney's and the coffee Rachel Michetti's (CC0).
"""

import numpy as np
import torch
from torch import Tensor

PHOTOS = ("astronaut", "camera", "coffee")
COLOR_PHOTOS = ("astronaut", "coffee")


def load_photo(name: str, *, color: bool = False) -> Tensor:
    """`(C, H, W)` float32 in 0..1."""
    from skimage import data, img_as_float32
    from skimage.color import rgb2gray

    pixels = img_as_float32(getattr(data, name)())
    if pixels.ndim == 3 and not color:
        pixels = rgb2gray(pixels)
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1).contiguous()
