"""Shifts to the nearest pixel, from which the methods that find only a fraction of a pixel begin."""

import torch
from torch import Tensor

from torchsr.geometry import Translation, shift_matrices
from torchsr.registration.correlation import find_shifts
from torchsr.registration.pyramid import Pyramid

_SIDE = 32
_MOST_STEPS = 8


def whole_shifts(pyramid: Pyramid, reference: int, start: Tensor | None) -> Tensor:
    """The shifts `(K, 2)` int64, x then y, at the peak of the correlation coefficient nearest to `start`."""
    frames = torch.arange(len(pyramid.flat), device=pyramid.flat.device)
    if start is None:
        start = find_shifts(pyramid, frames, torch.full_like(frames, reference))
    transforms = Translation.nearest(start, pyramid.shape)
    for level in reversed(pyramid.levels[: pyramid.coarsest(_SIDE) + 1]):
        shifts = level.from_frame(transforms)[:, :2, 2].round().long()
        target = level.images[reference], level.trust[reference]
        for part in level.chunks(len(frames)):
            moving = frames[part]
            for _ in range(_MOST_STEPS):
                scores = correlate(level.images[moving], level.trust[moving], *target, shifts[moving]).flatten(1)
                heights, best = scores.max(1)
                higher = heights > scores[:, 4]
                moving, best = moving[higher], best[higher]
                if not len(moving):
                    break
                shifts[moving] += torch.stack([best % 3, best // 3], 1) - 1
        transforms = level.to_frame(shift_matrices(shifts.double()))
    return shifts


def shifted(image: Tensor, trust: Tensor, shifts: Tensor, margin: int = 0) -> tuple[Tensor, Tensor]:
    """An image `(H, W)` and its trust at `x + shift`, `(n, H, W)` with `margin` more pixels on each side."""
    height, width = image.shape
    y, x = (
        torch.arange(-margin, side + margin, device=image.device) + shifts[:, axis, None]
        for axis, side in ((1, height), (0, width))
    )
    rows, columns = y.clamp(0, height - 1), x.clamp(0, width - 1)
    inside = (rows == y)[:, :, None] & (columns == x)[:, None]
    return image[rows[:, :, None], columns[:, None]], trust[rows[:, :, None], columns[:, None]] * inside


def correlate(
    frames: Tensor, trust: Tensor, target: Tensor, target_trust: Tensor, shifts: Tensor, measure: str = "coefficient"
) -> Tensor:
    """Gilman's measures of frames `(n, H, W)` against a target at `shifts` ± 1: `(n, 3, 3)`, y then x."""
    height, width = target.shape
    views, known = shifted(target, target_trust, shifts, margin=1)
    offsets = [(..., slice(y, y + height), slice(x, x + width)) for y in range(3) for x in range(3)]
    # One window for all nine, so that they differ by the shift alone.
    weights = trust
    for offset in offsets:
        weights = weights.minimum(known[offset])
    weights = weights / weights.sum((1, 2), keepdim=True).clamp_min(1e-12)

    def prepare(values: Tensor) -> Tensor:
        if measure == "coefficient":
            values = values - (values * weights).sum((1, 2), keepdim=True)
        if measure == "plain":
            return values
        return values / (values.square() * weights).sum((1, 2), keepdim=True).sqrt().clamp_min(1e-12)

    own = prepare(frames) * weights
    return torch.stack([(own * prepare(views[offset])).sum((1, 2)) for offset in offsets], 1).reshape(-1, 3, 3)
