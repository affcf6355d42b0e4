"""Files and bursts: images, stacks and video in, images out."""

from torchsr.io.atomic import atomic_write
from torchsr.io.burst import Burst
from torchsr.io.color import decode_srgb, encode_srgb
from torchsr.io.masks import read_masks
from torchsr.io.reading import open_burst, read_frames
from torchsr.io.transform_files import load_transforms, save_transforms
from torchsr.io.writing import check_output, write_image

__all__ = [
    "Burst",
    "atomic_write",
    "check_output",
    "decode_srgb",
    "encode_srgb",
    "load_transforms",
    "open_burst",
    "read_frames",
    "read_masks",
    "save_transforms",
    "write_image",
]
