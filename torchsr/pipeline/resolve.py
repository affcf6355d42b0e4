"""Frames in, a sharper image out."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from torchsr._checks import as_partial_transforms, check_choice, check_reference, check_scale, read_burst
from torchsr.geometry import MOTION_MODELS
from torchsr.operators import TwoShear
from torchsr.operators.psf import as_psf
from torchsr.pipeline.job import Job
from torchsr.pipeline.methods import choose_method
from torchsr.pipeline.result import Result
from torchsr.registration import register

_ALIGNMENT_SHARE = 0.15


def super_resolve(
    frames: Any,
    scale: float = 2,
    reference: int = 0,
    motion: str = "auto",
    transforms: Any = None,
    psf: Any = 0,
    mask: Any = None,
    method: str = "auto",
    *,
    operator: Callable[..., Any] | None = None,
    misfit: Callable[..., torch.Tensor] | None = None,
    prior: Callable[[torch.Tensor], torch.Tensor] | None = None,
    weight: float | None = None,
    options: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Result:
    """Turn slightly shifted frames of one scene into one sharper, larger image.

    Args:
        frames: `(K, C, H, W)` or `(K, H, W)` as a tensor or an array, a list of frames, or a `Burst`.
            Floats keep their units; integers become 0..1.
        scale: Any real number from 1: a side of the result has `round(scale * H)` pixels.
        reference: The index of the frame whose view the result has.
        motion: "translation", "euclidean", "similarity", "affine" or "homography"; or "auto" for the
            simplest that the data support.
        transforms: Known motion, `(K, 3, 3)`, from each frame to the result's view. It skips registration
            and is returned unchanged. A frame whose matrix is all NaN is left out.
        psf: Optics blur beyond the pixel's own area: 0, a Gaussian sigma in frame pixels, or a kernel on
            the result's grid.
        mask: `(K, H, W)`, true or positive where a pixel counts. Pixels that are not finite never count.
        method: "auto" for the best result; "fast"; any name in `fusion.METHODS` or
            `reconstruction.CLASSICAL_METHODS`; or "map" for a problem of your own, which any of the next four
            arguments also selects.
        operator: A camera class, or a function `(transforms, frame_shape, scale, psf=...)` that builds an
            operator. By default `Polygon`.
        misfit: The data term; by default `L2()`.
        prior: Any module or function from an image to a number; by default `TotalVariation()`.
        weight: The prior's; by default chosen by held-out pixels.
        options: Further settings of the method, by name.
        device: Where to work and leave the result; by default where the frames are.
        progress: Called with the name of the stage and the share of the work that is done.

    Returns:
        The image and its diagnostics, which carry no gradient. A frame that cannot be aligned is left out,
        with a warning.
    """
    scale = check_scale(scale)
    check_choice(motion, ("auto", *MOTION_MODELS), "motion")
    terms = {"operator": operator, "misfit": misfit, "prior": prior, "weight": weight}
    terms = {name: term for name, term in terms.items() if term is not None}
    reconstruct = choose_method("map" if terms and method == "auto" else method, {**(options or {}), **terms})
    as_psf(psf, scale)
    if motion == "auto" and method == "frequency-domain":
        motion = "translation"
    if motion == "auto" and getattr(operator, "func", operator) is TwoShear:
        motion = "affine"  # the richest that it can follow
    report = progress or (lambda stage, share: None)

    report("reading", 0)
    burst, counts = read_burst(frames, mask, device)
    burst = burst.detach()
    reference = check_reference(reference, len(burst))
    reasons: Sequence[str | None] = [None] * len(burst)
    if transforms is None:
        report("aligning", 0)
        aligned = register(burst, motion, reference=reference, mask=counts)
        matrices, model, reasons = aligned.transforms, aligned.motion, aligned.reasons
    else:
        matrices, known = as_partial_transforms(transforms, len(burst))
        matrices, model = matrices.detach().to(burst.device), None
        reasons = [None if has_one else "it has no transform" for has_one in known.tolist()]
        if not known.any():
            raise ValueError("transforms holds only NaN: give a matrix for at least one frame")
    kept = [index for index, reason in enumerate(reasons) if reason is None]
    if transforms is None and len(kept) == 1 and len(burst) > 2:
        raise ValueError(
            f"no frame matches the reference, frame {reference}: check that the frames show one scene, "
            f"or choose another, such as reference={(reference + len(burst) // 2) % len(burst)}"
        )
    _warn_of_losses(reasons, getattr(frames, "names", None), scale)

    report("reconstructing", _ALIGNMENT_SHARE)
    chosen = slice(None) if len(kept) == len(burst) else kept
    job = Job(
        frames=burst[chosen],
        transforms=matrices[chosen],
        scale=scale,
        psf=psf,
        mask=None if counts is None else counts[chosen],
        refine=model,
        widen=motion == "auto",
        reference=kept.index(reference) if reference in kept else 0,
        progress=lambda share: report("reconstructing", _ALIGNMENT_SHARE + (1 - _ALIGNMENT_SHARE) * share),
    )
    estimate = reconstruct(job)
    _warn_of_ringing(estimate.image, job)
    matrices = matrices.clone()
    matrices[chosen] = estimate.transforms
    return Result(
        image=estimate.image,
        transforms=matrices,
        used=torch.tensor([reason is None for reason in reasons], device=burst.device),
        reasons=tuple(reasons),
        motion=estimate.motion or "given",
        noise=estimate.noise,
    )


def _warn_of_losses(reasons: Sequence[str | None], names: Sequence[str] | None, scale: float) -> None:
    for index, reason in enumerate(reasons):
        if reason is not None:
            name = f" ({names[index]})" if names else ""
            warnings.warn(f"frame {index}{name} was left out: {reason}", stacklevel=3)
    used = reasons.count(None)
    if used < scale**2:
        warnings.warn(
            f"scale {scale:g} needs about {scale**2:.0f} frames or more; with {used}, "
            "the finest detail is interpolated and not measured",
            stacklevel=3,
        )


def _warn_of_ringing(image: torch.Tensor, job: Job) -> None:
    if as_psf(job.psf, job.scale) is None:
        return
    low, high = (job.frames if job.mask is None else job.frames.transpose(0, 1)[:, job.mask]).aminmax()
    if ((image - (high + low) / 2).abs() > high - low).float().mean() > 0.005 and high > low:
        warnings.warn("the result rings far beyond the frames' range: psf is probably too wide", stacklevel=3)
