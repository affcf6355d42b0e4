"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from torchsr.io.formats.array_axes import find_layout
from torchsr.io.frame import Format, Header, Pixels, Request, white_level
from torchsr.io.raster import Raster

_SOFTWARE = b"\nSoftware: "  # follows the values, where NumPy does not look


def inspect(path: Path, request: Request) -> list[Header]:
    member, software = None, ""
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            member = _choose_member(archive)
            with archive.open(member) as stream:
                shape, dtype = _describe(stream)
                spare = archive.getinfo(member).file_size - stream.tell() - math.prod(shape) * dtype.itemsize
    else:
        with path.open("rb") as file:
            shape, dtype = _describe(file)
            spare = path.stat().st_size - file.tell() - math.prod(shape) * dtype.itemsize
            if 0 < spare < 80:
                file.seek(-spare, 2)
                software = file.read().partition(_SOFTWARE)[2].decode("latin-1")
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ValueError(f"it holds values of type {dtype}, so save an array of real numbers instead")
    layout = find_layout(shape, request, one_image=bool(software), channels_last=True)
    if spare < 0:
        raise ValueError("the file is truncated")
    kind, bits = ("u", 1) if dtype.kind == "b" else (dtype.kind, 8 * dtype.itemsize)
    if bits == 64:  # NumPy's default integer says nothing of a range, so it keeps its units
        kind = "f"
    return layout.headers(Header(path, layout.frame_shape, bits, kind, software=software, address=(member, layout)))


def decode(headers: Sequence[Header]) -> Iterator[Pixels]:
    path, (member, layout) = headers[0].path, headers[0].address
    if member is None:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    else:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            array = npy_format.read_array(stream, allow_pickle=False)
    for header in headers:
        yield Pixels(layout.frame(array, header.index or 0), white_level(header.kind, header.bit_depth))


def encode(path: Path, raster: Raster) -> None:
    description = {"descr": raster.dtype.str, "fortran_order": False, "shape": raster.planar_shape}
    with path.open("wb") as file:
        npy_format.write_array_header_1_0(file, description)
        file.writelines(strip.tobytes() for strip in raster.planar_strips())
        file.write(_SOFTWARE + raster.software.encode("latin-1"))


def _describe(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if file.read(6) != npy_format.MAGIC_PREFIX:
        raise ValueError("it is not a NumPy array")
    first_version = file.read(2) == b"\1\0"
    shape, _, dtype = (npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0)(file)
    return shape, dtype


def _choose_member(archive: zipfile.ZipFile) -> str:
    """The array named `frames`, or else the only one that could be an image."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if "frames.npy" in names:
        return "frames.npy"
    images = []
    for name in names:
        with archive.open(name) as stream:
            if sum(side > 4 for side in _describe(stream)[0]) >= 2:
                images.append(name)
    if len(images or names) != 1:
        listed = ", ".join(repr(name.removesuffix(".npy")) for name in names) or "none"
        raise ValueError(f"it must hold one array of images, or one named 'frames', but has {listed}")
    return (images or names)[0]


FORMAT = Format((".npy",), inspect, decode, encode=encode, sample_types=("float32", "float64"))
ARCHIVE = Format((".npz",), inspect, decode)
