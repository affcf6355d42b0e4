"""What every method of `super_resolve` is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsr.estimation import estimate_noise
from torchsr.reconstruction import Estimate


@dataclass(frozen=True, kw_only=True)
class Job:
    """The frames that are used, and what is known of them. The fields are the arguments of `adaptive_map`."""

    frames: Tensor
    transforms: Tensor
    scale: float
    psf: Any
    mask: Tensor | None
    refine: str | None
    widen: bool
    reference: int
    progress: Callable[[float], None] | None

    def measure_noise(self) -> float:
        return estimate_noise(self.frames, self.mask, self.transforms)

    def conclude(self, image: Tensor, noise: float) -> Estimate:
        """The estimate of a method that leaves the motion alone."""
        if self.progress is not None:
            self.progress(1.0)
        return Estimate(image, self.transforms, self.refine, noise)
