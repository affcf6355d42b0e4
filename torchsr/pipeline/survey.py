"""What is measured once, on a typical part of the scene: exposure, bad frames, blur."""

import math
from dataclasses import dataclass, replace

from torchsr.estimation import Screening, screen_frames
from torchsr.geometry import MOTION_MODELS
from torchsr.pipeline.alignment import Aligned, bad_reference
from torchsr.pipeline.job import Job
from torchsr.pipeline.scene import Scene
from torchsr.registration import register

_SCREENING_PIXELS, _SMALLEST_SIDE = 1 << 22, 48
_PILOT_PIXELS, _LARGEST_PILOT_SIDE = 1 << 19, 160
_NOTABLE_OBJECTS = 0.005


@dataclass(frozen=True)
class Survey:
    """The frames that are fit to use, their indices in the burst and their exposure; and all frames' reasons."""

    scene: Scene
    kept: list[int]
    screening: Screening | None
    reasons: tuple[str | None, ...]


def survey(aligned: Aligned, *, robust: bool) -> Survey:
    reasons = list(aligned.reasons)
    kept = [index for index, reason in enumerate(reasons) if reason is None]
    scene = aligned.scene.select(kept)
    if not robust:
        return Survey(scene, kept, None, tuple(reasons))
    part = excerpt(scene, _SCREENING_PIXELS)
    mask, clipped = part.source.counted(), part.source.clipped()
    # Clipped pixels say nothing of exposure; but a page that is mostly white needs them to be judged at all.
    if clipped is not None and 0 < clipped.float().mean() < 0.3:
        mask = ~clipped if mask is None else mask & ~clipped
    found = screen_frames(part.source.light(), part.transforms, mask=mask, flow=part.flow, reference=part.reference)
    if found.reasons[part.reference] not in (None, "it is blurred") and aligned.motion not in ("given", "none"):
        raise bad_reference(aligned.scene.reference, len(reasons))
    for index, reason in zip(kept, found.reasons, strict=True):
        reasons[index] = reason
    good = [place for place, reason in enumerate(found.reasons) if reason is None]
    found = replace(found, gain=found.gain[good], offset=found.offset[good], reasons=(None,) * len(good))
    return Survey(scene.select(good), [kept[place] for place in good], found, tuple(reasons))


def excerpt(scene: Scene, pixels: int, largest_side: float = math.inf) -> Scene:
    """A typical part of the scene with about so many pixels in all its frames; all of it if that has fewer."""
    area = min(max(pixels / len(scene.source), _SMALLEST_SIDE**2), largest_side**2)
    if math.prod(scene.source.shape) <= area:
        return scene
    return scene.cut(scene.typical_window(round(max(math.sqrt(area), area / min(scene.source.shape)))))


def pilot_scene(found: Survey) -> Scene:
    """A part small enough to solve just for its noise and blur."""
    return excerpt(found.scene, _PILOT_PIXELS, _LARGEST_PILOT_SIDE)


def prepare_and_realign(found: Survey, aligned: Aligned, motion: str, method: str) -> tuple[Survey, Aligned, Job]:
    """The job. If things pass through the scene, the motion is first measured again without them."""
    scene = found.scene
    job = Job.prepare(scene, found.screening)
    before, after = (1.0 if mask is None else float(mask.float().mean()) for mask in (scene.source.mask, job.mask))
    if aligned.motion not in MOTION_MODELS or before - after < _NOTABLE_OBJECTS:
        return found, aligned, job
    again = register(job.frames, motion, method, reference=scene.reference, mask=job.mask, start=scene.transforms)
    moved = (scene.transforms[scene.reference] @ again.transforms).where(
        again.converged[:, None, None], scene.transforms
    )
    found = replace(found, scene=replace(scene, transforms=moved))
    richer = max(aligned.motion, again.motion, key=list(MOTION_MODELS).index)
    return found, replace(aligned, motion=richer), Job.prepare(found.scene, found.screening)
