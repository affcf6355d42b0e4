"""Which axes of a bare array count frames, and which are channels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchsr._limits import check_size
from torchsr.io.frame import Header, Request


@dataclass(frozen=True)
class Layout:
    """The role of each axis of an array."""

    shape: tuple[int, ...]
    frames: tuple[int, ...]
    rows: int
    columns: int

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        """`(H, W, C)`."""
        height, width = self.shape[self.rows], self.shape[self.columns]
        return height, width, math.prod(self.shape) // (height * width * self.count)

    @property
    def count(self) -> int:
        return math.prod(self.shape[axis] for axis in self.frames)

    def headers(self, header: Header) -> list[Header]:
        """One for each frame, given the first."""
        return [header] if self.count == 1 else [replace(header, index=index) for index in range(self.count)]

    def frame(self, array: np.ndarray, index: int) -> np.ndarray:
        """`(H, W, C)`."""
        leading = (*self.frames, self.rows, self.columns)
        position = np.unravel_index(index, [self.shape[axis] for axis in self.frames] or [1])[: len(self.frames)]
        return np.moveaxis(array, leading, range(len(leading)))[position].reshape(self.frame_shape)


def find_layout(shape: tuple[int, ...], request: Request, *, one_image: bool, channels_last: bool) -> Layout:
    """The layout that `request.frame_axes` or else the shape implies.

    Args:
        shape: The array's.
        request: Its `frame_axes` names axes by their position, from 0.
        one_image: The array is known to be `(C, H, W)`.
        channels_last: The format may keep channels in a short last axis.
    """
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"its array has shape {shape}, but an image needs rows and columns")
    axes, named = list(range(len(shape))), _named_axes(shape, request.frame_axes)
    free = [axis for axis in axes if axis not in (named or ())]
    sizes = [shape[axis] for axis in free]
    trailing = channels_last and not one_image and len(free) > 2 and sizes[-1] <= 4 < min(sizes[-3:-1])
    *others, rows, columns = free[:-1] if trailing else free
    if named is None:
        others = [axis for axis in others if shape[axis] > 1]
        named = () if one_image else _guess(shape, others, request, has_channels=trailing)
    layout = Layout(shape, named, rows, columns)
    height, width, channels = layout.frame_shape
    check_size(layout.count, channels, height, width)
    return layout


def _named_axes(shape: tuple[int, ...], frame_axes: str | None) -> tuple[int, ...] | None:
    if frame_axes is None:
        return None
    if frame_axes.lower() == "none" or len(shape) == 2:
        return ()
    known = set(frame_axes) & set(map(str, range(len(shape))))
    if not len(known) == len(frame_axes) <= len(shape) - 2:
        raise ValueError(
            f"frame_axes must be 'none' or positions in its shape {shape}, such as '0', not {frame_axes!r}"
        )
    return tuple(map(int, frame_axes))


def _guess(shape: tuple[int, ...], others: list[int], request: Request, *, has_channels: bool) -> tuple[int, ...]:
    if len(others) == 2 and not has_channels and shape[others[1]] <= 4:  # (K, C, H, W)
        return (others[0],)
    if len(others) > 1:
        raise ValueError(
            f"several axes of its shape {shape} could count frames, so set frame_axes to those that do, "
            f"such as '{others[0]}' or '{''.join(map(str, others))}', and the rest become channels"
        )
    if others and shape[others[0]] == 3 and not has_channels and others[0] == len(shape) - 3 and not request.masks:
        if not request.alone or len(shape) > 3:
            return ()
        raise ValueError(
            f"its planes (shape {shape}) could be channels or frames, so set frame_axes to "
            "'0' for frames or 'none' for channels"
        )
    return tuple(others)
