"""The table of file formats. A new format is one module and one line here."""

from pathlib import Path

from torchsr.io.formats import fits, jpeg, npy, pillow, png, raw, tiff, video
from torchsr.io.frame import Format

FORMATS = (
    png.FORMAT,
    jpeg.FORMAT,
    tiff.FORMAT,
    pillow.FORMAT,
    raw.FORMAT,
    fits.FORMAT,
    fits.TILE_COMPRESSED,
    npy.FORMAT,
    npy.ARCHIVE,
    video.FORMAT,
)
BY_SUFFIX = {suffix: each for each in FORMATS for suffix in each.suffixes}


def suffix_of(path: Path) -> str:
    """In lower case, and with the one before it for a gzipped file."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else [path.suffix]).lower()


def identify(path: Path) -> Format:
    """The format to read a file with: images are often saved under another image format's suffix."""
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError("the file is empty")
    named = BY_SUFFIX.get(suffix_of(path))
    # An unknown suffix is not overruled: camera raw files begin like TIFF, with a thumbnail.
    if not path.suffix or (named and named.signatures):
        named = next((each for each in FORMATS if start.startswith(each.signatures)), named)
    if named is None:
        raise ValueError(f"its format is not one of {', '.join(BY_SUFFIX)}")
    return named
