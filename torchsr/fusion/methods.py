"""The ways from scattered samples to a grid, by name."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchsr.fusion.averaging import average
from torchsr.fusion.binning import shift_and_add
from torchsr.fusion.drizzle import drizzle


@dataclass(frozen=True)
class Method:
    """A way to fuse a burst.

    Attributes:
        function: `(samples, **options) -> (C, sH, sW)`, finite everywhere and differentiable in the values.
            Its options are its keyword-only parameters.
        blur: About how much it smooths beyond the pixel's own area, as a Gaussian sigma in frame pixels.
            Deblurring allows for it.
    """

    function: Callable[..., Tensor]
    blur: float = 0.0


METHODS: dict[str, Method] = {
    "average": Method(average, blur=0.3),
    "shift-and-add": Method(shift_and_add),
    "drizzle": Method(drizzle, blur=0.17),
}
