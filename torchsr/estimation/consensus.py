"""Each pixel against the other frames: passing objects, clouds and clipping."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.estimation.views import middle, smooth, to_frames, to_reference
from torchsr.geometry.filtering import box_sum, extend_edges

_SIGMA = 0.8
# Frames agree within this many deviations of their noise, plus this share of the local slope, for aliasing.
_DEVIATIONS, _SLOPE_SHARE = 4.5, 0.7
# Detail near the pixels' own size aliases most, and smoothing hides it from the slopes.
_FINE_SHARE = 1.0
_MAJORITY = 0.6
_OBJECT_REACH = 12
_MOST_VOTERS = 24


@torch.no_grad()
def agreeing_pixels(
    frames: Tensor,
    transforms: Tensor,
    *,
    scatter: float,
    mask: Tensor | None = None,
    flow: Tensor | None = None,
    reference: int = 0,
    clipped: Tensor | None = None,
) -> Tensor | None:
    """`mask` without the pixels that show something else than the scene; None if all count.

    The scene is what most frames show. Where no majority agrees, as under something that keeps moving, it is what
    the reference shows, so that the result has one sharp copy of that thing and no ghosts.

    Args:
        frames: `(K, C, H, W)`, at one exposure.
        transforms: `(K, 3, 3)`.
        scatter: From `screen_frames`.
        mask: `(K, H, W)` bool, true where a pixel counts.
        flow: Local motion, as in `geometry.Flow`.
        reference: The frame that decides where there is no majority.
        clipped: `(K, H, W)` bool. Such a pixel is dropped where other frames show that the scene is brighter.
    """
    count = len(frames)
    if count < 2 or min(frames.shape[2:]) < 8:
        return mask
    if clipped is not None and clipped.any():
        mask = _without_clipped(frames, transforms, flow, mask, clipped)
    smoothed = smooth(frames, mask, _SIGMA)
    views = to_reference(smoothed, transforms, flow)
    voters = views[:: -(-count // _MOST_VOTERS)]
    median, own = middle(voters), views[reference]
    floor = _DEVIATIONS * scatter + 1e-4 * median.abs().nanmean()
    # Each frame's slopes, since aliasing cancels in the median.
    slopes = middle(torch.stack([_slopes(view) for view in voters[:: -(-len(voters) // 5)]]))
    some = slice(None, None, -(-count // 5))
    fine = (frames[some] - smoothed[some]).abs_().amax(1, keepdim=True)
    fine = middle(
        to_reference(
            smooth(fine, None if mask is None else mask[some], 1.5),
            transforms[some],
            flow if flow is None else flow[some],
        )
    )
    floor = floor + _FINE_SHARE * fine[0].nan_to_num()
    tolerance = floor + _SLOPE_SHARE * _grow(slopes.nan_to_num(), 1)

    distance = _distance(views, median)
    if not (distance.nan_to_num(0).amax(0) > tolerance).any():
        return mask
    differs = distance > tolerance
    seen = views[:, 0].isfinite()
    split = (seen & ~differs).sum(0) <= _MAJORITY * seen.sum(0)
    if frames.shape[1] > 1:
        # Color alone that changes from frame to frame is moiré, which all the frames together will remove.
        unlit = (views.mean(1) - median.mean(0)).abs() > tolerance
        moire = _grow(split.to(frames.dtype), 2) > 0
        differs = torch.where(moire, unlit, differs)
        split = (seen & ~differs).sum(0) <= _MAJORITY * seen.sum(0)
    # The reference wins the whole of an object if part of it is contested.
    disputed = _grow((differs[reference] | split).to(frames.dtype), 1)
    contested = (box_sum(extend_edges(split.to(frames.dtype), 1, 1), 3) > 6).to(frames.dtype)
    for _ in range(_OBJECT_REACH if contested.any() else 0):
        contested = _grow(contested, 2) * disputed
    follows = (contested > 0) & seen[reference]
    strict = floor * 1.4 + _SLOPE_SHARE * _grow(slopes.minimum(_slopes(own)).nan_to_num(), 1)
    differs = torch.where(follows, _distance(views, own) > strict, differs)
    # An object's rim differs less than its middle.
    dropped = _grow(differs.to(frames.dtype), 1)
    dropped[reference] *= ~follows
    dropped *= ((dropped == 0) & seen).any(0)
    kept = to_frames(dropped[:, None], transforms, flow)[:, 0] < 0.3
    return kept if mask is None else kept & mask


def _without_clipped(
    frames: Tensor, transforms: Tensor, flow: Tensor | None, mask: Tensor | None, clipped: Tensor
) -> Tensor:
    sound = ~clipped if mask is None else mask & ~clipped
    brightness = frames.mean(1, keepdim=True)
    truth = to_reference(brightness.where(sound[:, None], torch.nan), transforms, flow).nanmean(0, keepdim=True)
    brighter = (to_frames(truth.expand_as(brightness), transforms, flow) > brightness)[:, 0]
    return ~(clipped & brighter) if mask is None else mask & ~(clipped & brighter)


def _distance(views: Tensor, scene: Tensor) -> Tensor:
    return (views - scene).abs_().amax(1)


def _slopes(view: Tensor) -> Tensor:
    padded = extend_edges(view, 1, 1)
    return (
        torch.hypot(padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]).amax(0) / 2
    )


def _grow(values: Tensor, radius: int) -> Tensor:
    """The largest value within `radius` pixels."""
    for _ in range(radius):
        padded = F.pad(values, (1, 1, 1, 1))
        rows = torch.maximum(padded[..., :-2, :], padded[..., 2:, :]).maximum(padded[..., 1:-1, :])
        values = torch.maximum(rows[..., :-2], rows[..., 2:]).maximum(rows[..., 1:-1])
    return values
