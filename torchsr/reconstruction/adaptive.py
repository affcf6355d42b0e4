"""The default reconstruction: a MAP estimate that finds its own noise, prior, weight and grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_frames, as_mask, as_transforms, check_choice, check_reference, working_dtype
from torchsr.estimation import Levels
from torchsr.geometry import MOTION_MODELS, scaled_shape
from torchsr.operators.psf import as_psf
from torchsr.reconstruction.fit import Fit
from torchsr.reconstruction.learning import learn
from torchsr.reconstruction.plan import Plan
from torchsr.reconstruction.schedule import Schedule


@dataclass(frozen=True)
class Estimate:
    """An image, and what was learned on the way to it.

    Attributes:
        image: `(C, sH, sW)`.
        transforms: `(K, 3, 3)`, refined or as given.
        motion: The model that they were refined in, or None.
        noise: The standard deviation of what the model leaves unexplained, in the frames' units.
        residuals: `(K,)`, each frame's root mean square residual, in those units.
        plan: What was decided on the way; opaque.
    """

    image: Tensor
    transforms: Tensor
    motion: str | None
    noise: float
    residuals: Tensor
    plan: Plan = field(repr=False)


@torch.no_grad()
def adaptive_map(
    frames: Any,
    transforms: Any,
    scale: float = 2,
    *,
    psf: Any = 0,
    mask: Any = None,
    flow: Tensor | None = None,
    sites: Tensor | None = None,
    refine: str | None = None,
    widen: bool = False,
    reference: int = 0,
    fast: bool = False,
    robust: bool = True,
    like: Estimate | None = None,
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
        flow: Local motion on top of `transforms`, as in `geometry.Flow`.
        sites: For a color mosaic, which channels each pixel recorded: bool that broadcasts against `frames`,
            whose other values are then only a first guess.
        refine: The motion model to refine `transforms` in, or None to keep them.
        widen: Move to a richer model than `refine` if the residual calls for one.
        reference: The frame that refinement holds fixed.
        fast: Solve on the output's own grid, in fewer steps, and leave the motion alone.
        robust: Drop pixels that the image cannot explain.
        like: An estimate of another part of the same scene, whose noise, weights and rounds are then used, so
            that the two fit together. The motion is left alone.
        progress: Called with the share of the work that is done.
    """
    burst = as_frames(frames)
    counts = as_mask(mask, burst)
    transforms = as_transforms(transforms, len(burst)).to(burst.device)
    model = None if refine is None else MOTION_MODELS[check_choice(refine, MOTION_MODELS, "refine")]
    shape = burst.shape[2:]
    output_shape = scaled_shape(shape, scale)
    blur = as_psf(psf, (output_shape[0] / shape[0], output_shape[1] / shape[1]))
    report = progress or (lambda share: None)

    with torch.autocast(burst.device.type, enabled=False):
        pixels = burst.to(working_dtype(burst.dtype))
        levels = Levels.measure(pixels, counts) if like is None else like.plan.levels
        reference = check_reference(reference, len(burst))
        fit = Fit(pixels, transforms, levels, psf=blur, mask=counts, flow=flow, sites=sites, reference=reference)
        if like is not None:
            for done, round_ in enumerate(like.plan.rounds, 1):
                if round_.rejection is not None:
                    fit.reject_outliers(round_.rejection)
                fit.solve(round_, fit.steer(round_))
                report(done / len(like.plan.rounds))
            return replace(like, image=fit.output(output_shape).to(burst.dtype), transforms=transforms)
        several = len(burst) > 1
        schedule = Schedule(scale, fast=fast, refining=several and model is not None, robust=several and robust)
        lesson = learn(fit, schedule, model, widen=widen, progress=report)
        return Estimate(
            image=fit.output(output_shape).to(burst.dtype),
            transforms=fit.transforms,
            motion=None if lesson.model is None else lesson.model.name,
            noise=lesson.noise * float(levels.unit),
            residuals=lesson.residuals * levels.unit,
            plan=Plan(levels, lesson.rounds),
        )
