"""Alignment by intensity: Gauss-Newton steps from coarse to fine (Lucas and Kanade, 1981).

Each step solves `min Σ w (frame(x) - gain · target(T (x + d(x))) - offset)²` for a small displacement `d`,
linearized with the mean of both images' slopes, which is right to second order (Benhimane and Malis, 2004).
"""

import torch
from torch import Tensor

from torchsr.geometry import Affine, Homography, Motion, MotionEquations
from torchsr.registration.alignment import Alignment
from torchsr.registration.correlation import find_shifts
from torchsr.registration.pyramid import Level, Overlay, Pyramid, block_sums, slopes

# A level is finished by a step below this many of its pixels; what remains is several times smaller.
_FINE_TOLERANCE, _COARSE_TOLERANCE = 0.05, 0.15
_MOST_STEPS = 20
_LONGEST_STEP = 2.0
_DAMPING = 1e-4
# Fewer pixels than this to a side hardly determine perspective.
_PERSPECTIVE_SIDE = 40
# A residual of this many times the root mean square has half the weight.
_OUTLIER = 3.0
_BLOCK = 12
_NOTABLE_ZOOM = 0.05


def lucas_kanade(pyramid: Pyramid, reference: int, model: type[Motion], start: Tensor | None) -> Alignment:
    """Align every frame to the reference, from `start` or else from the best whole shift."""
    frames = torch.arange(len(pyramid.flat), device=pyramid.flat.device)
    targets = torch.full_like(frames, reference)
    return refine(
        pyramid, frames, targets, model, find_shifts(pyramid, frames, targets) if start is None else start
    )


def refine(
    pyramid: Pyramid,
    frames: Tensor,
    targets: Tensor,
    model: type[Motion],
    start: Tensor,
    *,
    coarsest: int | None = None,
    finest: int = 0,
) -> Alignment:
    """Improve `start`, the maps `(n, 3, 3)` from the frames of these indices to their targets."""
    transforms = model.nearest(start, pyramid.shape)
    for index in range(len(pyramid.levels) - 1 if coarsest is None else coarsest, finest - 1, -1):
        level = pyramid.levels[index]
        hold_perspective = model is Homography and index > 0 and min(level.shape) < _PERSPECTIVE_SIDE
        tolerance = _COARSE_TOLERANCE if index else _FINE_TOLERANCE
        found = _descend(level, frames, targets, Affine if hold_perspective else model, transforms, tolerance)
        transforms = found.transforms
    return found


def _descend(
    level: Level, frames: Tensor, targets: Tensor, model: type[Motion], start: Tensor, tolerance: float
) -> Alignment:
    transforms = level.from_frame(start)
    precision = transforms.new_zeros(len(frames), 8, 8)
    moving = torch.arange(len(frames), device=frames.device)
    for _ in range(_MOST_STEPS):
        zoomed = torch.linalg.det(transforms).abs().log().abs() > 2 * _NOTABLE_ZOOM
        groups = (moving[part] for part in level.chunks(len(moving)))
        parts = [_linearize(level.overlay(frames[i], targets[i], transforms[i]), zoomed[i]) for i in groups]
        hessian, gradient, scatter = (torch.cat(each) for each in zip(*parts, strict=True))
        steps = MotionEquations(hessian, gradient).solve(model, damping=_DAMPING).nan_to_num(0, 0, 0)
        length = steps.norm(dim=1, keepdim=True)
        transforms[moving] @= model.increments(steps / (length / _LONGEST_STEP).clamp_min(1), level.shape)
        precision[moving] = hessian / scatter[:, None, None]
        moving = moving[length[:, 0] > tolerance]
        if not len(moving):
            break
    return Alignment(level.to_frame(transforms), precision)


def _linearize(overlay: Overlay, zoomed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Hessian, the gradient, and the variance of the gradient per unit of the Hessian."""
    residual = overlay.frames - overlay.warped
    mean = overlay.frames.add_(overlay.warped).div_(4)
    if zoomed.any():
        residual -= _blur_difference(mean, residual, overlay.weights) * zoomed[:, None, None]
    square = residual.square()
    total = overlay.weights.sum((1, 2), keepdim=True).clamp_min(1e-12)
    limit = _OUTLIER**2 * (square * overlay.weights).sum((1, 2), keepdim=True) / total + 1e-8
    weights = overlay.weights / square.div_(limit).add_(1)
    along_x, along_y = slopes(mean)
    equations = MotionEquations.accumulate(along_x, along_y, residual, weights, brightness=mean)
    # Aliasing errs alike along a whole edge, so the scatter is taken between blocks, not between pixels.
    residual *= weights
    scatter = sum(block_sums(slope.mul_(residual), _BLOCK).square().sum(1) for slope in (along_x, along_y))
    stiffness = equations.hessian[:, 0, 0] + equations.hessian[:, 1, 1]
    return equations.hessian, equations.gradient, scatter / stiffness.clamp_min(1e-12) + 1e-8


def _blur_difference(image: Tensor, residual: Tensor, weights: Tensor) -> Tensor:
    """The part of the residual that comes from one view being sharper: a multiple of the Laplacian."""
    laplacian = torch.zeros_like(image)
    neighbors = image[:, :-2, 1:-1] + image[:, 2:, 1:-1] + image[:, 1:-1, :-2] + image[:, 1:-1, 2:]
    laplacian[:, 1:-1, 1:-1] = neighbors - 4 * image[:, 1:-1, 1:-1]
    weighted = laplacian * weights
    fit, energy = ((weighted * other).sum((1, 2), keepdim=True) for other in (residual, laplacian))
    return laplacian * (fit / energy.clamp_min(1e-12))
