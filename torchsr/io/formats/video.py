"""Video, through PyAV."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsr._limits import check_size
from torchsr.io.formats.video_color import bit_depth, has_alpha, is_gray, to_pixels
from torchsr.io.frame import Format, Header, Pixels, Request

# FFmpeg picks a container by content, and some (playlists, scripts) would open other files or URLs.
_LOCAL_ONLY = {
    "format_whitelist": "mov,avi,matroska,mpeg,mpegvideo,mpegts,asf,flv,ogg,yuv4mpegpipe,m4v,h264,hevc",
    "protocol_whitelist": "none",
}
_SUFFIXES = ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .mts .m2ts .ts .wmv .flv .ogv .3gp .y4m"
_MATROSKA_BOXES = (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67")  # header, segment
# The signs of a display matrix's linear part, as an EXIF orientation.
_ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


def inspect(path: Path, request: Request) -> list[Header]:
    with _open(path) as stream:
        check_size(stream.frames, 3, stream.codec_context.height, stream.codec_context.width)
        times = _frame_times(stream)
    with _open(path) as stream:
        first = next(stream.container.decode(stream), None)
    if first is None or not times:
        raise ValueError("it holds no frames")
    layout = first.format
    header = Header(
        path,
        (first.height, first.width, 3),
        bit_depth=bit_depth(layout),
        has_alpha=has_alpha(layout),
        orientation=_orientation(first),
        profile=_side_data(first, "ICC_PROFILE"),
    )
    headers = [replace(header, index=index, address=time) for index, time in enumerate(times)]
    if is_gray(layout) or _is_colorless(sorted(headers[request.frames], key=lambda each: each.index or 0)):
        return [replace(each, stored_shape=(first.height, first.width, 1)) for each in headers]
    return headers


def decode(headers: Sequence[Header]) -> Iterator[Pixels]:
    for header, pixels in zip(headers, _decode_as_found(headers), strict=True):
        shape = (*pixels.color.shape[:2], header.stored_shape[2])
        yield replace(pixels, color=np.broadcast_to(pixels.color, shape))


def _decode_as_found(headers: Sequence[Header]) -> Iterator[Pixels]:
    from av.video.reformatter import VideoReformatter

    converter = VideoReformatter()
    return (to_pixels(frame, converter) for frame in _frames(headers))


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """The video stream, read through a file object so that no name is taken for a URL."""
    import av

    with path.open("rb") as file:
        try:
            container = av.open(file, "r", container_options=_LOCAL_ONLY, metadata_errors="replace")
        except (av.FFmpegError, OSError) as error:
            raise ValueError("it is truncated, damaged or not a video") from error
        with container:
            stream = container.streams.best("video")
            if stream is None:
                raise ValueError("it holds no video")
            yield stream


def _frame_times(stream: Any) -> list[Any]:
    """Each frame's time stamp, or None where frames must be found by counting."""
    container = stream.container
    if not any(_is(stream, indexed) for indexed in ("avi", "mov", "matroska")):
        return [None for _ in container.decode(stream)]  # elsewhere a packet need not be a frame
    times, stored, cut, start = [], 0, False, None
    for packet in container.demux(stream):
        if packet.size:
            stored, cut = stored + 1, packet.is_corrupt
            if start is None and packet.is_keyframe:
                start = packet.pts
            if not packet.is_discard:
                times.append(packet.pts)
    # Either sign alone is harmless: whole files drop frames, and some end in junk.
    if cut or (not 0 < stream.frames <= stored and _ends_early(stream)):
        raise ValueError("the file is truncated")
    if _is(stream, "avi") or start is None or len(set(times) - {None}) < len(times):
        return [None] * len(times)
    # What precedes the first key frame of a trimmed video cannot be decoded.
    return sorted(time for time in times if time >= start)


def _is(stream: Any, container: str) -> bool:
    return container in stream.container.format.name.split(",")


def _ends_early(stream: Any) -> bool:
    """Whether the file ends inside one of its container's outermost boxes."""
    path = Path(stream.container.name)
    size, position = path.stat().st_size, 0
    with path.open("rb") as file:
        while position + 16 <= size:
            file.seek(position)
            position += _box_length(file.read(16), stream) or size - position
    return position > size


def _box_length(start: bytes, stream: Any) -> int:
    """The length of the box that begins with these bytes; 0 for one that runs to the end of the file."""
    if _is(stream, "avi"):
        return 8 + int.from_bytes(start[4:8], "little")
    if _is(stream, "mov"):
        return int.from_bytes(start[8:] if start[:4] == b"\0\0\0\1" else start[:4], "big")
    if start[:4] not in _MATROSKA_BOXES:
        return 0
    width = 9 - start[4].bit_length()  # leading zeros give the number of bytes, and all ones mean unknown
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(start[4 : 4 + width], "big") & unknown
    return 0 if length == unknown else 4 + width + length


def _frames(headers: Sequence[Header]) -> Iterator[Any]:
    """The wanted frames, in one pass for as long as their order allows."""
    done = 0
    while done < len(headers):
        with closing(_frames_from(headers[done])) as frames:
            for position, frame in frames:
                while done < len(headers) and position == _position(headers[done]):
                    yield frame
                    done += 1
                if done == len(headers) or _position(headers[done]) < _position(headers[done - 1]) <= position:
                    break
            else:
                raise ValueError(f"frame {headers[done].index} is missing, so the file is damaged")


def _position(header: Header) -> Any:
    return header.index if header.address is None else header.address


def _frames_from(header: Header) -> Any:
    """Frames with their positions, from the last key frame before this one or else from the start."""
    if header.address is not None and header.index:
        with _open(header.path) as stream:
            stream.container.seek(header.address, stream=stream)
            frames = stream.container.decode(stream)
            first = next(frames, None)
            if first is not None and first.key_frame and first.pts <= header.address:
                yield first.pts, first
                yield from ((frame.pts, frame) for frame in frames)
                return
    with _open(header.path) as stream:
        for index, frame in enumerate(stream.container.decode(stream)):
            yield (index if header.address is None else frame.pts), frame


def _is_colorless(headers: Sequence[Header]) -> bool:
    """Most codecs store gray as color. This stops at the first frame that has any."""
    return all(pixels.color.shape[2] == 1 for pixels in _decode_as_found(headers))


def _side_data(frame: Any, name: str) -> bytes | None:
    data = frame.side_data.get(name)
    return None if data is None else bytes(data)


def _orientation(frame: Any) -> int:
    matrix = _side_data(frame, "DISPLAYMATRIX")
    if matrix is None:
        return 1
    a, b, c, d = np.sign(np.frombuffer(matrix, np.int32)[[0, 1, 3, 4]]).tolist()
    return _ORIENTATIONS.get((a, b, c, d), 1)


FORMAT = Format(tuple(_SUFFIXES.split()), inspect, decode)
