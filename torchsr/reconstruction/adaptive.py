"""The default reconstruction: a MAP estimate that finds its own noise, prior, weight and grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_frames, as_mask, as_transforms, check_choice, check_scale, working_dtype
from torchsr.estimation import Levels, excess_variance
from torchsr.geometry import MOTION_MODELS, rebase, resize_area, scaled_shape, shift_matrices
from torchsr.objectives import SteeredSmoothness
from torchsr.operators import fastest_camera
from torchsr.operators.psf import as_psf
from torchsr.reconstruction.equations import NormalEquations
from torchsr.reconstruction.refinement import linearize_motion, supported_model
from torchsr.reconstruction.schedule import Schedule
from torchsr.reconstruction.weight import contrast, curvature, grid_error, prior_weight

# The image reaches this many frame pixels beyond the reference, so that its rim is seen as often as the rest.
_MARGIN = 2
_FIRST_WEIGHT = 0.015
# An image much steeper than its frames is ringing, as under too wide a PSF, and must not lighten the prior.
_MOST_STEEPENING = 3


@dataclass(frozen=True)
class Estimate:
    """An image, and what was learned on the way to it.

    Attributes:
        image: `(C, sH, sW)`.
        transforms: `(K, 3, 3)`, refined or as given.
        motion: The model that they were refined in, or None.
        noise: The standard deviation of what the model leaves unexplained, in the frames' units.
    """

    image: Tensor
    transforms: Tensor
    motion: str | None
    noise: float


@torch.no_grad()
def adaptive_map(
    frames: Any,
    transforms: Any,
    scale: float = 2,
    *,
    psf: Any = 0,
    mask: Any = None,
    refine: str | None = None,
    widen: bool = False,
    reference: int = 0,
    fast: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Estimate:
    """An edge-preserving MAP estimate with nothing to tune.

    Each round runs a few steps of preconditioned CG on a grid finer than the output. It then measures the noise
    in the residual, moves each frame onto the image, steers the prior along the image's edges, and sets the
    prior's weight. The last image is averaged down to the output's pixels.

    Args:
        frames: `(K, C, H, W)`.
        transforms: `(K, 3, 3)`.
        scale: Output pixels per frame pixel.
        psf: 0, a Gaussian sigma in frame pixels, a kernel on the output's grid, or a `PSF`.
        mask: `(K, H, W)`, true where a pixel counts.
        refine: The motion model to refine `transforms` in, or None to keep them.
        widen: Move to a richer model than `refine` if the residual calls for one.
        reference: The frame that refinement holds fixed.
        fast: Solve on the output's own grid, in fewer steps, and leave the motion alone.
        progress: Called with the share of the work that is done.
    """
    burst = as_frames(frames)
    counts = as_mask(mask, burst)
    transforms = as_transforms(transforms, len(burst)).to(burst.device)
    model = None if refine is None else MOTION_MODELS[check_choice(refine, MOTION_MODELS, "refine")]
    shape = burst.shape[2:]
    output_shape = scaled_shape(shape, scale)
    blur = as_psf(psf, (output_shape[0] / shape[0], output_shape[1] / shape[1]))
    schedule = Schedule(check_scale(scale), fast=fast, refining=model is not None and len(burst) > 1)

    with torch.autocast(burst.device.type, enabled=False):
        pixels = burst.to(working_dtype(burst.dtype))
        levels = Levels.measure(pixels, counts)
        pixels = levels.standardize(pixels, counts)
        weights = None if counts is None else counts[:, None].to(pixels.dtype)
        field = (shape[0] + 2 * _MARGIN, shape[1] + 2 * _MARGIN)
        inset = shift_matrices(transforms.new_full((2,), _MARGIN))

        image = pixels.new_zeros(pixels.shape[1], *scaled_shape(field, schedule.grid))
        prior = SteeredSmoothness(image[:1], scale=schedule.grid)
        weight = (_FIRST_WEIGHT / prior.stiffness[1, 1]).expand(len(image), 1, 1)
        steepest = _MOST_STEEPENING * contrast(pixels[:: len(pixels) // 4 + 1], 1).amax(0)
        equations = None
        while True:
            if equations is None:
                camera = fastest_camera(
                    inset @ transforms,
                    shape,
                    schedule.grid,
                    blur,
                    field_shape=field,
                    tolerance=schedule.tolerance,
                )
                equations = NormalEquations(camera, pixels, weights)
            image = equations.solve(prior, weight, image, schedule.iterations)
            if progress is not None:
                progress(schedule.share_done)
            if schedule.last:
                break

            leverage, samples, moved = equations.leverage(prior, weight), equations.samples, 0.0
            if model is not None and schedule.refines:
                motion, residual = linearize_motion(camera, image, pixels, weights)
                squares = equations.mean_square(residual)
                if widen:
                    model = supported_model(motion, model, float(squares[0]), samples)
                moved = min(float(motion.decrease(model).sum()) / (float(squares[0]) * samples + 1e-30), 0.9)
                transforms = rebase(transforms @ model.increments(motion.solve(model), shape), reference)
                squares, equations = squares * (1 - moved), None
            else:
                residual = equations.residual(image)
                squares = equations.mean_square(residual)
            variance, slope = squares / (1 - leverage), contrast(image, schedule.grid).minimum(steepest)

            grid, tolerance, noise = schedule.grid, schedule.tolerance, variance[0].sqrt()
            schedule.advance(float(noise / slope[0]), float(grid_error(slope[0], grid) / slope[0]), moved)
            if schedule.tolerance != tolerance:
                equations = None
            if schedule.grid != grid:
                image, equations = resize_area(image, scaled_shape(field, schedule.grid)), None
            bending, doubt = curvature(image, schedule.grid, float(noise / slope[0])), None
            if schedule.doubt:
                doubt = excess_variance(residual[:, :1], camera, weights) ** schedule.doubt
            prior = SteeredSmoothness(image, scale=schedule.grid, curvature=bending, stiffening=doubt)
            weight = prior_weight(prior, image, variance, leverage * samples, slope, schedule.grid)

        rim = _MARGIN * schedule.grid
        image = levels.restore(resize_area(image[:, rim:-rim, rim:-rim], output_shape))
    noise_level = float(variance.mean().sqrt() * levels.unit)
    return Estimate(image.to(burst.dtype), transforms, None if model is None else model.name, noise_level)
