"""PNG, read through imagecodecs: Pillow would reduce 16-bit color to 8 bits."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchsr.io.formats import pillow
from torchsr.io.frame import Format, Header, Pixels, Request, muted, split_alpha
from torchsr.io.raster import Raster

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_UP = 2  # the filter that stores each byte less the one above it
_PALETTE, _COLOR, _ALPHA = 1, 2, 4  # bits of the color type
_SOFTWARE = b"Software\0"
_LARGEST_PROFILE = 1 << 26


def inspect(path: Path, request: Request) -> list[Header]:
    chunks = _metadata(path)
    width, height, bit_depth, color_type = struct.unpack_from(">IIBB", chunks[b"IHDR"])
    if b"acTL" in chunks:
        if bit_depth > 8:
            raise ValueError("16-bit animated PNG is not supported, so save its frames as separate files")
        return pillow.inspect(path, request)
    header = Header(
        path,
        (height, width, 3 if color_type & _COLOR else 1),
        bit_depth=8 if color_type & _PALETTE else bit_depth,
        has_alpha=bool(color_type & _ALPHA) or b"tRNS" in chunks,
        orientation=pillow.orientation(chunks[b"eXIf"]) if b"eXIf" in chunks else 1,
        profile=_profile(chunks[b"iCCP"]) if b"iCCP" in chunks else None,
        software=chunks.get(_SOFTWARE, b"").decode("latin-1"),
    )
    return [header]


def decode(headers: Sequence[Header]) -> Iterator[Pixels]:
    import imagecodecs

    if headers[0].index is not None:
        yield from pillow.decode(headers)
        return
    for header in headers:
        with muted("imagecodecs"):
            samples = imagecodecs.png_decode(header.path.read_bytes())
        yield split_alpha(samples)


def encode(path: Path, raster: Raster) -> None:
    """Strip by strip, since the libraries take only a whole image."""
    height, width, channels = raster.shape
    layout = struct.pack(">IIBB3x", width, height, 8 * raster.dtype.itemsize, _COLOR * (channels == 3))
    compressor = zlib.compressobj(3, strategy=zlib.Z_RLE)
    above = np.zeros(width * channels * raster.dtype.itemsize, np.uint8)
    with path.open("wb") as file:
        file.write(
            _SIGNATURE + _chunk(b"IHDR", layout) + _chunk(b"tEXt", _SOFTWARE + raster.software.encode("latin-1"))
        )
        if raster.profile:
            file.write(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(raster.profile)))
        for strip in raster.strips():
            rows = strip.astype(strip.dtype.newbyteorder(">")).reshape(len(strip), -1).view(np.uint8)
            filtered = np.insert(np.diff(rows, axis=0, prepend=above[None]), 0, _UP, axis=1)
            above = rows[-1]
            if data := compressor.compress(filtered.tobytes()):
                file.write(_chunk(b"IDAT", data))
        file.write(_chunk(b"IDAT", compressor.flush()) + _chunk(b"IEND", b""))


def _metadata(path: Path) -> dict[bytes, bytes]:
    """The chunks that describe the image, wherever they lie; seeks past the pixels."""
    chunks: dict[bytes, bytes] = {}
    with path.open("rb") as file:
        if file.read(8) != _SIGNATURE:
            raise ValueError("it is not a PNG image")
        while len(start := file.read(8)) == 8:
            length, name = struct.unpack(">I4s", start)
            if name == b"IEND" and b"IHDR" in chunks:
                return chunks
            following = file.tell() + length + 4
            if name in (b"IHDR", b"acTL", b"tRNS", b"eXIf", b"iCCP"):
                chunks[name] = file.read(length)
            elif name == b"tEXt" and (text := file.read(length)).startswith(_SOFTWARE):
                chunks[_SOFTWARE] = text.removeprefix(_SOFTWARE)
            file.seek(following)
    raise ValueError("the file is truncated")


def _profile(chunk: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(chunk.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    except zlib.error:  # the pixels are still good
        return None


def _chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


FORMAT = Format(
    (".png",),
    inspect,
    decode,
    signatures=(_SIGNATURE,),
    encode=encode,
    sample_types=("uint8", "uint16"),
    channels=(1, 3),
)
