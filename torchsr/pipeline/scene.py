"""Aligned frames, from which any window can be cut."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.geometry import pixel_grid, sample_spline, shift_matrices, transform_points
from torchsr.pipeline.source import Source


class Window(NamedTuple):
    """A rectangle of the reference frame, in its pixels."""

    left: int
    top: int
    width: int
    height: int


def as_window(region: Any, shape: tuple[int, int]) -> Window:
    if not isinstance(region, tuple | list) or len(region) != 4 or not all(isinstance(n, Integral) for n in region):
        raise ValueError(f"region must be (left, top, width, height) in whole pixels, not {region!r}")
    window = Window(*map(int, region))
    left, top, width, height = window
    if min(left, top) < 0 or min(width, height) < 8 or left + width > shape[1] or top + height > shape[0]:
        raise ValueError(f"region {tuple(window)} must be 8 x 8 or more, inside the frame of {shape[1]} x {shape[0]}")
    return window


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Frames and their motion.

    Attributes:
        source: The frames.
        transforms: `(K, 3, 3)`, from each to the view, which is as large as they are.
        flow: Local motion on top of that, as in `geometry.Flow`.
        reference: The frame that is nearest to the view.
        placement: `(K, 3, 3)`, from these frames' pixels to those of the frames that the user gave.
        view: `(3, 3)`, from this view's pixels to those of the user's reference frame.
        is_cut: Whether those two differ from the identity.
    """

    source: Source
    transforms: Tensor
    flow: Tensor | None
    reference: int
    placement: Tensor
    view: Tensor
    is_cut: bool = False

    @classmethod
    def whole(cls, source: Source, transforms: Tensor, flow: Tensor | None, reference: int) -> "Scene":
        unmoved = shift_matrices(transforms.new_zeros(len(transforms), 2))
        return cls(
            source=source, transforms=transforms, flow=flow, reference=reference, placement=unmoved, view=unmoved[0]
        )

    def original(self, transforms: Tensor) -> Tensor:
        """Transforms of this scene as transforms of the user's frames."""
        return self.view @ transforms @ torch.linalg.inv(self.placement) if self.is_cut else transforms

    def select(self, frames: Sequence[int]) -> "Scene":
        """These frames alone. If the reference is not among them, its nearest neighbor takes its part."""
        chosen = list(frames)
        if len(chosen) == len(self.source):
            return self
        return replace(
            self,
            source=self.source.select(chosen),
            transforms=self.transforms[chosen],
            flow=None if self.flow is None else self.flow[chosen],
            reference=min(range(len(chosen)), key=lambda place: abs(chosen[place] - self.reference)),
            placement=self.placement[chosen],
        )

    def cut(self, window: Window, lean: tuple[int, int] = (0, 0)) -> "Scene":
        """The view of `window`, and from each frame the piece of that size that best shows it, moved by `lean`."""
        source, size = self.source, self.transforms.new_tensor([window.width, window.height])
        if (window.height, window.width) == source.shape:
            return self
        corner = self.transforms.new_tensor([window.left, window.top])
        centers = transform_points(torch.linalg.inv(self.transforms), corner + size.new_tensor(lean) + (size - 1) / 2)
        # An even origin keeps a mosaic's pattern.
        step = 1 if source.bayer is None else 2
        room = (size.new_tensor(source.shape[::-1]) - size) // step
        origins = ((centers - (size - 1) / 2) / step).nan_to_num().round().clamp(min=0).minimum(room) * step
        places = [(..., slice(y, y + window.height), slice(x, x + window.width)) for x, y in origins.long().tolist()]

        def pieces(frames: Tensor) -> Tensor:
            return torch.stack([frame[place] for frame, place in zip(frames, places, strict=True)])

        return replace(
            self,
            source=replace(
                source, pixels=pieces(source.pixels), mask=None if source.mask is None else pieces(source.mask)
            ),
            transforms=shift_matrices(-corner) @ self.transforms @ shift_matrices(origins),
            flow=None if self.flow is None else self._flow_within(self.flow, origins, window),
            placement=self.placement @ shift_matrices(origins),
            is_cut=True,
            view=self.view @ shift_matrices(corner),
        )

    def _flow_within(self, flow: Tensor, origins: Tensor, window: Window) -> Tensor:
        points = pixel_grid((window.height, window.width), dtype=flow.dtype, device=flow.device)
        ratio = flow.new_tensor([flow.shape[3] / self.source.shape[1], flow.shape[2] / self.source.shape[0]])
        return sample_spline(flow, (points + origins.to(flow)[:, None, None] + 0.5) * ratio - 0.5, order=1)

    def typical_window(self, side: int) -> Window:
        """A window of at most `side` x `side` whose detail is about the whole view's, and near its middle."""
        (height, width), frame = self.source.shape, self.source.pixels[self.reference]
        rows, columns = min(side, height), min(side, width)
        if (rows, columns) == (height, width):
            return Window(0, 0, width, height)
        slopes = (frame[:, ::2, 2::2].float() - frame[:, ::2, :-2:2].float()).abs_().nan_to_num_(0, 0, 0).mean(0)
        if self.source.mask is not None:
            counted = self.source.mask[self.reference]
            slopes *= counted[::2, 2::2] & counted[::2, :-2:2]
        block = [max(1, min(length // 2, have)) for length, have in zip((rows, columns), slopes.shape, strict=True)]
        stride = [max(1, length // 2) for length in block]
        detail = F.avg_pool2d(slopes[None], block, stride)[0]
        detail = detail.to(self.transforms.device)
        away = (pixel_grid(detail.shape, device=detail.device) + 0.5) / self.transforms.new_tensor(
            detail.shape[::-1]
        ) - 0.5
        # A little more detail than the mean: a burst's flat parts say nothing about blur or motion.
        cost = (detail / (1.2 * float(slopes.mean()) + 1e-30) + 1e-3).log().abs() + away.norm(dim=-1) / 2
        row, column = divmod(int(cost.argmin()), cost.shape[1])
        return Window(
            min(2 * column * stride[1], width - columns), min(2 * row * stride[0], height - rows), columns, rows
        )
