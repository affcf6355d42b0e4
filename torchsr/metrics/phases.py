"""Where within a pixel the frames sample the scene."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_partial_transforms, check_scale, check_shape

_PLACES, _FRAMES_AT_ONCE = 64, 64
_PROBES_PER_SIDE = 64
# Steps that spread places evenly, on no lattice that a rotation or a zoom could beat against.
_STEPS = (0.7548776662, 0.5698402910)


@torch.no_grad()
def subpixel_phases(transforms: Any, frame_shape: Sequence[int]) -> Tensor:
    """How far each frame's pixels lie from the reference's, at its center.

    Args:
        transforms: `(K, 3, 3)`, from each frame to the reference.
        frame_shape: `(H, W)`.

    Returns:
        `(K, 2)` float64, `(x, y)` in pixels from -0.5 to 0.5; NaN for a frame whose matrix is NaN.
    """
    matrices, known = as_partial_transforms(transforms)
    height, width = check_shape(frame_shape, "frame_shape")
    phases, _ = _phases_at(matrices, matrices.new_tensor([[width // 2, height // 2]]))
    return phases[:, 0].where(known[:, None], torch.nan)


@torch.no_grad()
def phase_coverage(transforms: Any, frame_shape: Sequence[int], scale: float) -> float:
    """The share of a frame pixel that is filled when each frame's sample claims a square of side `1 / scale`.

    It is `1 / scale²` for frames that differ by whole pixels, at most `K / scale²`, and 1 if no phase is missing.
    It is averaged over the reference frame, counting at each place the frames that see it.

    Args:
        transforms: `(K, 3, 3)`, from each frame to the reference. Matrices of NaN do not count.
        frame_shape: `(H, W)`.
        scale: The enlargement.
    """
    matrices, known = as_partial_transforms(transforms)
    height, width = check_shape(frame_shape, "frame_shape")
    scale, size = check_scale(scale), matrices.new_tensor([width, height])
    steps = torch.arange(_PLACES, device=size.device)[:, None] * size.new_tensor(_STEPS)
    phases, pixels = _phases_at(matrices[known], ((steps + 0.5) % 1 * size).floor())
    sees = ((pixels >= 0) & (pixels < size)).all(-1)
    # A square is a whole number of probes wide, whose edges fall between those of common phases.
    span = max(1, round(_PROBES_PER_SIDE / scale))
    count = round(span * scale)
    probes = torch.arange(count, device=size.device) + 0.382
    hits = phases.new_zeros(_PLACES, count, count, dtype=torch.float32)
    for some, seen in zip(phases.split(_FRAMES_AT_ONCE), sees.split(_FRAMES_AT_ONCE), strict=True):
        ahead = probes - (count * some.permute(2, 1, 0)[..., None]) % count
        x, y = ((ahead >= 0) & (ahead < span) | (ahead < span - count)).logical_and_(seen.T[..., None]).float()
        hits.baddbmm_(y.mT, x)
    return float(hits.count_nonzero()) / count**2 / max(1, int(sees.any(0).sum()))


def _phases_at(matrices: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """For `places` `(P, 2)` in the reference, the phase of each frame's nearest pixel, and that pixel: `(K, P, 2)`."""
    pixels = _project(torch.linalg.inv(matrices), places).round()
    return (_project(matrices, pixels) + 0.5) % 1 - 0.5, pixels


def _project(matrices: Tensor, points: Tensor) -> Tensor:
    """Unlike `transform_points`, each matrix may have its own points."""
    mapped = points @ matrices[:, :, :2].mT + matrices[:, None, :, 2]
    return mapped[..., :2] / mapped[..., 2:]
