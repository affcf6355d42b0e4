"""Frames in, a sharper image out."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch

from torchsr._checks import as_transforms, check_choice, check_reference, check_scale, read_burst
from torchsr.geometry import MOTION_MODELS
from torchsr.operators.psf import as_psf
from torchsr.pipeline.result import Result
from torchsr.reconstruction import Estimate, adaptive_map
from torchsr.registration import register

METHODS: dict[str, Callable[..., Estimate]] = {
    "auto": adaptive_map,
    "fast": partial(adaptive_map, fast=True),
}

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
            and is returned unchanged.
        psf: Optics blur beyond the pixel's own area: 0, a Gaussian sigma in frame pixels, or a kernel on
            the result's grid.
        mask: `(K, H, W)`, true or positive where a pixel counts. Pixels that are not finite never count.
        method: "auto" for the best result, or "fast".
        device: Where to work and leave the result; by default where the frames are.
        progress: Called with the name of the stage and the share of the work that is done.

    Returns:
        The image and its diagnostics, which carry no gradient. A frame that cannot be aligned is left out,
        with a warning.
    """
    scale = check_scale(scale)
    check_choice(motion, ("auto", *MOTION_MODELS), "motion")
    reconstruct = METHODS[check_choice(method, METHODS, "method")]
    as_psf(psf, scale)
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
        matrices, model = as_transforms(transforms, len(burst)).detach().to(burst.device), None
    kept = [index for index, reason in enumerate(reasons) if reason is None]
    if len(kept) == 1 and len(burst) > 2:
        raise ValueError(
            f"no frame matches the reference, frame {reference}: check that the frames show one scene, "
            f"or choose another, such as reference={(reference + len(burst) // 2) % len(burst)}"
        )
    _warn_of_losses(reasons, getattr(frames, "names", None), scale)

    report("reconstructing", _ALIGNMENT_SHARE)
    chosen = slice(None) if len(kept) == len(burst) else kept
    estimate = reconstruct(
        burst[chosen],
        matrices[chosen],
        scale,
        psf=psf,
        mask=None if counts is None else counts[chosen],
        refine=model,
        widen=motion == "auto",
        reference=kept.index(reference),
        progress=lambda share: report("reconstructing", _ALIGNMENT_SHARE + (1 - _ALIGNMENT_SHARE) * share),
    )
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
