"""From the recording to an aligned scene: the reference, the motion, and the region of interest."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from torch import Tensor

from torchsr._checks import as_partial_transforms, check_reference
from torchsr.estimation import sharpness
from torchsr.pipeline.scene import Scene, Window
from torchsr.pipeline.source import Source
from torchsr.registration import register, track_region
from torchsr.registration.stuck_pixels import mask_stuck_pixels


@dataclass(frozen=True)
class Aligned:
    """The scene, the name of its motion model ("given" if it was), and why each frame failed, or None."""

    scene: Scene
    motion: str
    reasons: tuple[str | None, ...]


def align(source: Source, reference: int | str, motion: str, transforms: Any, region: Any) -> Aligned:
    window = None if region is None else _as_window(region, source.shape)
    frames = source.for_alignment()
    index = _find_reference(reference, frames, source.mask, given=transforms is not None)
    if source.bayer is None:
        source = replace(source, mask=mask_stuck_pixels(source.pixels, index, source.mask))
    if transforms is not None:
        matrices, known = as_partial_transforms(transforms, len(source))
        if not known.any():
            raise ValueError("transforms holds only NaN: give a matrix for at least one frame")
        flow, device = getattr(transforms, "flow", None), source.pixels.device
        scene = Scene.whole(source, matrices.detach().to(device), None if flow is None else flow.to(device), index)
        reasons = tuple(None if has_one else "it has no transform" for has_one in known.tolist())
        return Aligned(scene if window is None else scene.cut(window), "given", reasons)

    if window is None:
        found = register(frames, motion, reference=index, mask=source.mask)
    else:
        found = track_region(frames, window, reference=index, motion=motion.replace("flow", "auto"), mask=source.mask)
    if found.reasons.count(None) == 1 and len(source) > 2:
        if sharpness(frames, source.mask).any():
            raise bad_reference(index, len(source))
        # Noise alone: there is nothing to align, and the frames' mean is the answer.
        scene = Scene.whole(source, found.transforms, None, index)
        return Aligned(scene if window is None else scene.cut(window), "none", (None,) * len(source))
    if found.pattern is not None and source.bayer is None:
        source = replace(source, pixels=source.pixels - found.pattern.to(source.pixels))
    scene = Scene.whole(source, found.transforms, found.flow, index)
    if window is not None:
        scene = scene.cut(window)
        if motion == "flow":
            piece = scene.source
            local = register(piece.for_alignment(), motion, reference=index, mask=piece.mask, start=scene.transforms)
            scene = replace(scene, transforms=scene.transforms[index] @ local.transforms, flow=local.flow)
            return Aligned(scene, motion, tuple(a or b for a, b in zip(found.reasons, local.reasons, strict=True)))
    return Aligned(scene, "flow" if motion == "flow" else found.motion, found.reasons)


def bad_reference(index: int, count: int) -> ValueError:
    return ValueError(
        f"no frame matches the reference, frame {index}: check that the frames show one scene, "
        f"or choose another, such as reference={(index + count // 2) % count}"
    )


def _find_reference(reference: int | str, frames: Tensor, mask: Tensor | None, *, given: bool) -> int:
    if not isinstance(reference, str):
        return check_reference(reference, len(frames))
    if reference != "sharpest":
        raise ValueError(f"reference must be the index of a frame, or 'sharpest', not {reference!r}")
    if given:
        raise ValueError("reference='sharpest' needs registration: with transforms, the view is theirs")
    return int(sharpness(frames, mask).argmax())


def _as_window(region: Any, shape: tuple[int, int]) -> Window:
    if not isinstance(region, tuple | list) or len(region) != 4 or not all(isinstance(n, Integral) for n in region):
        raise ValueError(f"region must be (left, top, width, height) in whole pixels, not {region!r}")
    window = Window(*map(int, region))
    left, top, width, height = window
    if min(left, top) < 0 or min(width, height) < 8 or left + width > shape[1] or top + height > shape[0]:
        raise ValueError(f"region {tuple(window)} must be 8 x 8 or more, inside the frame of {shape[1]} x {shape[0]}")
    return window
