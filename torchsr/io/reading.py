"""Opening files as a burst."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from torch import Tensor

from torchsr._limits import check_size
from torchsr.io.burst import Burst
from torchsr.io.formats import identify, npy, raw, video
from torchsr.io.frame import Format, Header, Request, blaming
from torchsr.io.listing import as_path, list_files
from torchsr.io.tagging import DERIVED, RESULT, earlier_output

PathLike = str | os.PathLike[str]


def open_burst(
    path: PathLike | Iterable[PathLike], *, frames: slice | None = None, frame_axes: str | None = None
) -> Burst:
    """Opens images, a stack or a video as a burst that decodes its frames on demand.

    Args:
        path: A file, a folder, a glob, or a list of these. A list keeps its order. A folder or a glob is
            read in natural order, without hidden files, other kinds of file, or earlier results.
        frames: The frames to keep, such as `slice(100, 130)`; all by default.
        frame_axes: For a TIFF stack, the letters of the axes that count frames, such as `"T"` or `"TZ"`, or
            `"none"`; its other axes become channels. Axes of NumPy and FITS arrays go by position: `"0"`.
            Needed only where an error asks for it.

    Raises:
        FileNotFoundError: A file is missing, or a folder or glob has no images.
        ValueError: A file is damaged or ambiguous, or the frames differ in size.
    """
    if not isinstance(frames, slice | None):
        raise TypeError(f"frames must be a slice, such as slice(0, 30), not {frames!r}")
    if not isinstance(frame_axes, str | None):
        raise TypeError(f"frame_axes must be the letters of axes, such as 'T', not {frame_axes!r}")
    return open_files(path, frames or slice(None), frame_axes)


def open_files(
    path: PathLike | Iterable[PathLike], frames: slice, frame_axes: str | None, *, masks: bool = False
) -> Burst:
    several = isinstance(path, Iterable) and not isinstance(path, str | bytes)
    listings = [list_files(as_path(each)) for each in (path if several else [path])]  # type: ignore[union-attr]
    if not listings:
        raise ValueError("path is an empty list: name at least one file")
    alone = sum(len(files) for files, _ in listings) == 1
    request = Request(frame_axes, alone, frames if alone else slice(None), masks)

    headers: list[Header] = []
    skipped: list[Path] = []
    for files, searched in listings:
        files = [file.absolute() for file in files]
        found = _search(files, request) if searched else {files[0]: _inspect(files[0], request)}
        headers += [header for each in found.values() for header in each]
        skipped += [file for file in files if file not in found]
    chosen = headers[frames]
    if not chosen:
        raise ValueError(f"frames={frames} selects none of the {len(headers)} frames from {headers[0].path} on")
    _check_sizes(chosen)
    channels, height, width = chosen[0].shape
    check_size(len(chosen), channels, height, width)
    paths = tuple(dict.fromkeys(header.path for header in headers))
    positions = tuple(range(len(headers))[frames])
    return Burst(tuple(chosen), (0, 0, width, height), positions, len(headers), paths, tuple(skipped))


def read_frames(
    path: PathLike | Iterable[PathLike], *, frames: slice | None = None, frame_axes: str | None = None
) -> Tensor:
    """The pixels of `open_burst(path, ...)`, `(K, C, H, W)`: integers as 0..1, floats in their own units."""
    return open_burst(path, frames=frames, frame_axes=frame_axes).read()


def _inspect(file: Path, request: Request) -> list[Header]:
    with blaming(file):
        headers = identify(file).inspect(file, request)
        for shape in {header.shape for header in headers}:
            check_size(len(headers), *shape)
    return headers


def _search(files: list[Path], request: Request) -> dict[Path, list[Header]]:
    """The frames among the files of a folder or a glob."""
    videos, raws = _of_format(files, video.FORMAT), _of_format(files, raw.FORMAT)
    arrays = _of_format(files, npy.FORMAT, npy.ARCHIVE)
    stems = {file.with_suffix("") for file in raws}
    twins = {file for file in files if file.with_suffix("") in stems} - set(raws)  # a camera's JPEG of each raw
    others = {*videos, *arrays, *twins}
    stills = {file: _inspect(file, request) for file in files if file not in others}
    # Beside a recording, arrays hold such things as its shifts.
    marks = [headers[0].software for headers in stills.values() if headers[0].software != RESULT]
    if arrays and not videos and marks in ([], [DERIVED]):
        stills = {file: _inspect(file, request) for file in arrays}
    outputs = set(earlier_output(stills, beside_video=bool(videos)))
    stills = {file: headers for file, headers in stills.items() if file not in outputs}
    # Phones leave a clip beside each photograph.
    if not videos or sum(map(len, stills.values())) > 1:
        return stills
    if len(videos) + len(stills) > 1:
        first, second, *_ = *videos, *stills
        raise ValueError(f"{first} and {second} are separate recordings: name the one to read")
    return {videos[0]: _inspect(videos[0], request)}


def _of_format(files: list[Path], *formats: Format) -> list[Path]:
    return [file for file in files if any(file.suffix.lower() in each.suffixes for each in formats)]


def _check_sizes(headers: list[Header]) -> None:
    usual = Counter(header.shape for header in headers).most_common(1)[0][0]
    odd = next((header for header in headers if header.shape != usual), None)
    if odd is not None:
        typical = next(header for header in headers if header.shape == usual)
        raise ValueError(f"frames must all have one size, but {_describe(odd)} and {_describe(typical)}")
    kinds = {(header.camera is None, header.bayer_at(0, 0)): header.path for header in headers}
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        raise ValueError(
            f"{first} and {second} do not have the same raw mosaic: use frames from one camera, held one way"
        )


def _describe(header: Header) -> str:
    channels, height, width = header.shape
    color = {1: "gray", 3: "color"}.get(channels, f"with {channels} channels")
    return f"{header.label(str(header.path))} is {width} x {height} {color}"
