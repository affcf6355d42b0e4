"""What every method of `super_resolve` is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchsr.estimation import Screening, agreeing_pixels
from torchsr.pipeline.scene import Scene
from torchsr.reconstruction import Estimate, adaptive_map


@dataclass(frozen=True, kw_only=True)
class Job:
    """Frames at one exposure, ready to be combined. The fields are arguments of `adaptive_map`."""

    frames: Tensor
    transforms: Tensor
    mask: Tensor | None
    flow: Tensor | None
    sites: Tensor | None
    reference: int
    robust: bool
    scale: float = 2
    psf: Any = 0
    refine: str | None = None
    widen: bool = False
    like: Estimate | None = None
    progress: Callable[[float], None] | None = None

    @classmethod
    def prepare(cls, scene: Scene, screening: Screening | None) -> "Job":
        """Even out the exposures and mask what the frames disagree on, if they were screened."""
        frames, mask = scene.source.light(), scene.source.counted()
        if screening is not None:
            varies = bool((screening.gain != 1).any())
            if varies:
                frames = (frames - screening.offset[..., None, None]).div_(screening.gain[..., None, None])
            mask = agreeing_pixels(
                frames,
                scene.transforms,
                scatter=screening.scatter,
                mask=mask,
                flow=scene.flow,
                reference=scene.reference,
                clipped=scene.source.clipped() if varies else None,
            )
        return cls(
            frames=frames,
            transforms=scene.transforms,
            mask=mask,
            flow=scene.flow,
            sites=scene.source.sites(),
            reference=scene.reference,
            robust=screening is not None,
        )

    def solve(self, **changes: Any) -> Estimate:
        return adaptive_map(**{**vars(self), **changes})

    def conclude(self, image: Tensor, pilot: Estimate) -> Estimate:
        """The estimate of a method that leaves the motion alone."""
        if self.progress is not None:
            self.progress(1.0)
        return replace(pilot, image=image, transforms=self.transforms, motion=self.refine)
