"""`register`: check the arguments, run a method, choose the model, and judge the result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_transforms, check_choice, check_reference, read_burst, working_dtype
from torchsr.geometry import MOTION_MODELS, Homography, Motion, Translation, rebase
from torchsr.registration.alignment import Alignment, restrict, simplest_model
from torchsr.registration.assessment import assess
from torchsr.registration.lucas_kanade import lucas_kanade
from torchsr.registration.pyramid import Pyramid
from torchsr.registration.recovery import align_with_recovery
from torchsr.registration.stuck_pixels import mask_stuck_pixels

METHODS: dict[str, Callable[[Pyramid, int, type[Motion], Tensor | None], Alignment]] = {
    "auto": align_with_recovery,
    "lucas-kanade": lucas_kanade,
}
"""The methods by name. Each takes the burst, the reference's index, the model, and a start or None."""


@dataclass(frozen=True)
class Registration:
    """The motion of a burst, and how far to trust it.

    Attributes:
        transforms: `(K, 3, 3)` float64; entry k maps a pixel of frame k to a pixel of the reference.
            A frame that did not converge has the identity.
        motion: The name of the model that the transforms follow.
        converged: `(K,)` bool, false for frames that could not be aligned.
        residual: `(K,)`, the root mean square that the reference leaves unexplained in the smoothed frame,
            over the frame's contrast: 0 for a perfect match and 1 for none.
        reasons: For each frame, why it could not be aligned, or None.
    """

    transforms: Tensor
    motion: str
    converged: Tensor
    residual: Tensor
    reasons: tuple[str | None, ...]


def register(
    frames: Any,
    motion: str = "affine",
    method: str = "auto",
    *,
    reference: int = 0,
    mask: Any = None,
    start: Any = None,
) -> Registration:
    """Estimate how each frame has moved against the reference, whatever its gain and offset.

    Args:
        frames: `(K, C, H, W)` or `(K, H, W)` as a tensor or an array, a list of frames, or a `Burst`.
        motion: "translation", "euclidean", "similarity", "affine" or "homography"; or "auto" for the
            simplest of them that explains the whole burst.
        method: "lucas-kanade" descends from the best shift. "auto" does the same, then searches further
            for frames that fit badly, and so also finds large rotation and zoom.
        reference: The index of the frame that the others are mapped to.
        mask: `(K, H, W)`, true or positive where a pixel counts. Pixels that are not finite never count.
        start: A guess of the transforms, `(K, 3, 3)`.

    Returns:
        The transforms, which carry no gradient, and a verdict on each frame.

    Raises:
        ValueError: If an argument is wrong, or the reference is blank while other frames are not.
    """
    check_choice(motion, ("auto", *MOTION_MODELS), "motion")
    check_choice(method, METHODS, "method")
    burst, counts = read_burst(frames, mask)
    reference = check_reference(reference, len(burst))
    if start is not None:
        start = rebase(as_transforms(start, len(burst), "start").detach().to(burst.device), reference)
    with torch.no_grad(), torch.autocast(burst.device.type, enabled=False):
        pyramid = Pyramid(burst.detach(), mask_stuck_pixels(burst, reference, counts))
        if len(burst) == 1 or pyramid.flat.all() or min(pyramid.shape) < 3:
            return _motionless(burst, Translation.name if motion == "auto" else motion)
        if pyramid.flat[reference]:
            raise ValueError(
                f"the reference, frame {reference}, is blank: choose another, "
                f"such as reference={int(pyramid.flat.int().argmin())}"
            )
        model = MOTION_MODELS.get(motion, Homography)
        alignment = METHODS[method](pyramid, reference, model, start)
        index = torch.arange(len(burst), device=burst.device)
        verdict = alignment.assessment or assess(
            pyramid, index, torch.full_like(index, reference), alignment.transforms
        )
        moved = verdict.matched & (index != reference)
        found = Alignment(alignment.transforms[moved], alignment.precision[moved])
        transforms = _identities(burst)
        if moved.any():
            if motion == "auto":
                model = simplest_model(found, pyramid.shape)
            kept = restrict(found, model, pyramid.shape)
            transforms[moved] = kept / kept[:, 2:, 2:]
        elif motion == "auto":
            model = Translation
    converged = moved | (index == reference)
    residual = verdict.residual.where(moved, 1.0 - converged.float()).to(working_dtype(burst.dtype))
    reasons = tuple(
        None if good else "it is blank" if flat else "it does not match the reference"
        for good, flat in zip(converged.tolist(), pyramid.flat.tolist(), strict=True)
    )
    return Registration(transforms, model.name, converged, residual, reasons)


def _identities(burst: Tensor) -> Tensor:
    return torch.eye(3, dtype=torch.float64, device=burst.device).repeat(len(burst), 1, 1)


def _motionless(burst: Tensor, motion: str) -> Registration:
    residual = burst.new_zeros(len(burst), dtype=working_dtype(burst.dtype))
    return Registration(_identities(burst), motion, residual == 0, residual, (None,) * len(burst))
