"""Smooth local motion on top of a global one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsr._checks import as_tensor, as_transforms, check_reference, check_shape, working_dtype
from torchsr.geometry.grid import pixel_grid
from torchsr.geometry.motion import Motion, pixels_per_step

_INVERSE_STEPS = 12


class Flow(Motion):
    """Parallax or turbulence: a point `p` of frame k lies at `transforms[k] · (p + d_k(p))` in the reference.

    Calling the module gives the global matrices alone. `steps` move the displacement, and are scaled like any
    motion's.

    Args:
        transforms: `(K, 3, 3)`, which are used as given, or a motion module, which keeps its own parameters.
        displacement: `(K, 2, h, w)` as `(dx, dy)` in frame pixels, at the centers of `h` x `w` equal cells that
            cover the frame. It is resized to the frame bicubically, and is linear between the frame's pixels.
            A tensor keeps its place in the caller's graph.
        frame_shape: `(H, W)`. If None, it is that of the motion module, or the first operator sets it.
        reference: The frame whose displacement is held fixed, or None to let all move.
    """

    name = "flow"
    motion: Motion | Tensor

    def __init__(
        self, transforms: Any, displacement: Any, *, frame_shape: Sequence[int] | None = None, reference: int | None = 0
    ) -> None:
        nn.Module.__init__(self)
        if isinstance(transforms, Motion) and not transforms.projective:
            raise ValueError(f"transforms must be matrices or a global motion, not {type(transforms).__name__}")
        if isinstance(transforms, Motion | nn.Parameter):
            self.motion = transforms
        else:
            self.register_buffer("motion", as_transforms(transforms))
        device = self().device
        start = as_displacement(displacement, len(self), "displacement").to(device)
        movable = torch.ones(len(self), dtype=torch.bool, device=device)
        if reference is not None:
            movable[check_reference(reference, len(self))] = False
        self.steps = nn.Parameter(torch.zeros_like(start))
        self.register_buffer("start", start.clone())
        self.register_buffer("movable", movable)
        self.register_buffer("frame_size", torch.zeros(2, dtype=torch.long, device=device))
        self.register_buffer("version", torch.tensor(1, device=device))
        if frame_shape is None and isinstance(transforms, Motion) and transforms.frame_size.any():
            frame_shape = transforms.frame_size.tolist()
        if frame_shape is not None:
            self.adopt_frame_shape(frame_shape)

    @property
    def displacement(self) -> Tensor:
        """The present grid, `(K, 2, h, w)` in frame pixels."""
        if not self.frame_size.any():
            return self.start
        # Each value moves only its own cell, which is so much less stiff than a whole frame.
        per_step = pixels_per_step(self.frame_size.tolist()) * math.sqrt(self.start[0, 0].numel())
        return self.start + self.steps * (self.movable[:, None, None, None] * per_step)

    def forward(self) -> Tensor:
        return self.motion() if isinstance(self.motion, Motion) else self.motion.double()

    def map(self, points: Tensor) -> Tensor:
        if not self.frame_size.any():
            raise ValueError("the flow does not know its frame_shape: pass it, or build a camera with this motion")
        field = resize_displacement(self.displacement, self.frame_size.tolist())
        listed = points.reshape(1, 1, -1, 2)
        return _project(self(), listed + _sample(field, listed)).reshape(len(self), *points.shape)

    def adopt_frame_shape(self, frame_shape: Sequence[int]) -> None:
        if not self.frame_size.any():
            self.frame_size = self.frame_size.new_tensor(check_shape(frame_shape, "frame_shape"))
        if isinstance(self.motion, Motion):
            self.motion.adopt_frame_shape(frame_shape)

    def __len__(self) -> int:
        return len(self.motion)


def as_displacement(displacement: Any, count: int, name: str) -> Tensor:
    """A finite float tensor `(count, 2, h, w)`."""
    grid = as_tensor(displacement, name)
    if grid.ndim != 4 or grid.shape[:2] != (count, 2) or not grid.numel():
        raise ValueError(f"{name} must have shape ({count}, 2, h, w), as (dx, dy), not {tuple(grid.shape)}")
    if not grid.isfinite().all():
        raise ValueError(f"{name} must be finite: put 0 where it is unknown")
    return grid.to(working_dtype(grid.dtype)) if grid.is_floating_point() else grid.float()


def resize_displacement(displacement: Tensor, shape: Sequence[int]) -> Tensor:
    """A grid `(K, 2, h, w)` at the centers of `shape` cells, in unchanged units."""
    if displacement.shape[2:] == tuple(shape):
        return displacement
    return F.interpolate(displacement, tuple(shape), mode="bicubic", align_corners=False)


def flow_sources(transforms: Tensor, displacement: Tensor, shape: Sequence[int]) -> Tensor:
    """The point of each frame that lands on each pixel of the reference, `(K, H, W, 2)`, if nothing folds."""
    field = resize_displacement(displacement, shape)
    pixels = pixel_grid(shape, dtype=field.dtype, device=field.device)
    points = displaced = _project(torch.linalg.inv(transforms), pixels[None])
    for _ in range(_INVERSE_STEPS):
        before, points = points, displaced - _sample(field, points)
        if (points - before).abs().max() < 1e-3:
            break
    return points


def _sample(field: Tensor, points: Tensor) -> Tensor:
    """`field` `(K, 2, H, W)` at `points` `(K or 1, a, b, 2)`: `(K, a, b, 2)`."""
    grid = ((2 * points + 1) / points.new_tensor(field.shape[:1:-1]) - 1).to(field.dtype)
    sampled = F.grid_sample(field, grid.expand(len(field), -1, -1, -1), padding_mode="border", align_corners=False)
    return sampled.permute(0, 2, 3, 1).to(points.dtype)


def _project(transforms: Tensor, points: Tensor) -> Tensor:
    """Each transform applied to its own points `(K or 1, a, b, 2)`."""
    x, y = points.unbind(-1)
    entries = transforms.to(points.dtype).permute(1, 2, 0)[..., None, None]
    u, v, w = (torch.addcmul(row[2], row[0], x).addcmul(row[1], y) for row in entries)
    return torch.stack([u / w, v / w], -1)
