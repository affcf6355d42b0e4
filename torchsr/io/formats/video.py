"""Video, through PyAV."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.io.frame import Format, Header, Pixels, Request, split_alpha

# FFmpeg picks a container by content, and some (playlists, scripts) would open other files or URLs.
_LOCAL_ONLY = {
    "format_whitelist": "mov,avi,matroska,mpeg,mpegvideo,mpegts,asf,flv,ogg,yuv4mpegpipe,m4v,h264,hevc",
    "protocol_whitelist": "none",
}
_SUFFIXES = ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .mts .m2ts .ts .wmv .flv .ogv .3gp .y4m"
_LIMITED_RANGE = 1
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
        times = _frame_times(stream)
    with _open(path) as stream:
        first = next(stream.container.decode(stream), None)
    if first is None or not times:
        raise ValueError("it holds no frames")
    layout = first.format
    header = Header(
        path,
        (first.height, first.width, 3),
        bit_depth=max(8, *(component.bits for component in layout.components)),
        has_alpha=_has_alpha(layout),
        orientation=_orientation(first),
        profile=_side_data(first, "ICC_PROFILE"),
    )
    headers = [replace(header, index=index, address=time) for index, time in enumerate(times)]
    if _is_gray(layout) or _is_colorless(sorted(headers[request.frames], key=lambda each: each.index or 0)):
        return [replace(each, stored_shape=(first.height, first.width, 1)) for each in headers]
    return headers


def decode(headers: Sequence[Header]) -> Iterator[Pixels]:
    from av.video.reformatter import VideoReformatter

    converter = VideoReformatter()
    for header, frame in zip(headers, _frames(headers), strict=True):
        pixels = _pixels(frame, header, converter)
        yield replace(pixels, color=pixels.color[..., : header.stored_shape[2]])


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


def _frame_times(stream: Any) -> list[int | None]:
    """Each frame's time stamp, or None where it cannot be sought; from packets, without decoding."""
    container = stream.container
    times, stored, end, cut = [], 0, 0.0, False
    for packet in container.demux():
        if not packet.size:
            continue
        if packet.pts is not None:
            end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if packet.stream.index == stream.index:
            stored, cut, last = stored + 1, packet.is_corrupt, packet.dts
            if not packet.is_discard and (times or stored > 1 or packet.is_keyframe or _is(stream, "avi")):
                times.append(packet.pts)
    if _is(stream, "avi"):  # its count includes dropped frames, which leave a gap in time
        cut |= bool(stored) and last + 1 < stream.frames and _ends_early(stream)
    elif _is(stream, "mov"):
        cut |= stored < stream.frames and _ends_early(stream)
    elif _is(stream, "matroska") and container.duration:
        cut |= end < container.duration / 1e6 - 1.5 / float(stream.average_rate or 1)
    if cut:
        raise ValueError("the file is truncated")
    if (_is(stream, "mov") or _is(stream, "matroska")) and len(set(times) - {None}) == len(times):
        return sorted(times)
    return [None] * len(times)


def _is(stream: Any, container: str) -> bool:
    return container in stream.container.format.name.split(",")


def _ends_early(stream: Any) -> bool:
    """Whether an AVI or MP4 file ends inside one of its outermost boxes: trimmed files also lack frames."""
    path = Path(stream.container.name)
    size, position = path.stat().st_size, 0
    with path.open("rb") as file:
        while position + 8 <= size:
            file.seek(position)
            box = file.read(16)
            if _is(stream, "avi"):
                length = 8 + int.from_bytes(box[4:8], "little")
            else:
                length = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4], "big")
            position += length or size - position
    return position > size


def _frames(headers: Sequence[Header]) -> Iterator[Any]:
    """The wanted frames, in one pass for as long as their order allows."""
    done = 0
    while done < len(headers):
        with closing(_frames_from(headers[done])) as frames:
            for position, frame in frames:
                while done < len(headers) and position == _position(headers[done]):
                    yield frame
                    done += 1
                if (
                    done == len(headers)
                    or _position(headers[done]) < _position(headers[done - 1]) <= position
                ):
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


def _has_alpha(layout: Any) -> bool:
    return not layout.has_palette and any(component.is_alpha for component in layout.components)


def _is_gray(layout: Any) -> bool:
    return layout.name.startswith("gray")


def _is_colorless(headers: Sequence[Header]) -> bool:
    """Most codecs store gray as color. This stops at the first frame that has any."""
    return all((pixels.color[..., 1:] == pixels.color[..., :1]).all() for pixels in decode(headers))


def _pixels(frame: Any, header: Header, converter: Any) -> Pixels:
    from av.video.reformatter import Interpolation

    if frame.format.name in ("gray", "gray10le", "gray12le", "gray16le"):
        gray = frame.to_ndarray()[..., None]
        if frame.color_range != _LIMITED_RANGE:
            return Pixels(gray, 2**header.bit_depth - 1)
        step = 2 ** (header.bit_depth - 8)
        return Pixels(gray.clip(16 * step, 235 * step) - 16 * step, 219 * step)
    layout = (("rgb24", "rgba"), ("rgb48le", "rgba64le"))[header.bit_depth > 8][header.has_alpha]
    # FFmpeg's default repeats chroma samples and rounds carelessly.
    careful = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
    converted = converter.reformat(
        frame, format=layout, interpolation=careful, src_color_range=frame.color_range, dst_color_range="JPEG"
    )
    return split_alpha(converted.to_ndarray())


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
