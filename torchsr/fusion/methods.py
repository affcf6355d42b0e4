"""The ways from scattered samples to a grid, by name."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchsr.fusion.averaging import average
from torchsr.fusion.binning import shift_and_add
from torchsr.fusion.clough_tocher import clough_tocher
from torchsr.fusion.cubic_patch import cubic_patch
from torchsr.fusion.delaunay import delaunay
from torchsr.fusion.drizzle import drizzle
from torchsr.fusion.local_fits import inverse_distance, nearest, polynomial
from torchsr.fusion.normalized_convolution import normalized_convolution
from torchsr.fusion.projection import projection
from torchsr.fusion.pulse import pulse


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
    "projection": Method(projection, blur=0.15),
    "delaunay": Method(delaunay, blur=0.15),
    "clough-tocher": Method(clough_tocher),
    "cubic-patch": Method(cubic_patch),
    "average": Method(average, blur=0.3),
    "shift-and-add": Method(shift_and_add),
    "normalized-convolution": Method(normalized_convolution, blur=0.15),
    "drizzle": Method(drizzle, blur=0.17),
    "pulse": Method(pulse),
    "nearest": Method(nearest),
    "inverse-distance": Method(inverse_distance, blur=0.15),
    "polynomial": Method(polynomial),
}
"""The methods by name."""
