"""`deblur`: the methods by name."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsr._checks import check_choice, check_options
from torchsr.restoration.bilateral import bilateral_tv
from torchsr.restoration.blind import BlindDeconvolution, blind_deconvolution
from torchsr.restoration.multiplicative import richardson_lucy
from torchsr.restoration.wiener_filter import wiener

METHODS: dict[str, Callable[..., Tensor | BlindDeconvolution]] = {
    "wiener": wiener,
    "richardson-lucy": richardson_lucy,
    "bilateral-tv": bilateral_tv,
    "blind": blind_deconvolution,
}
"""The methods by name."""


def deblur(
    image: Any, psf: Any, method: str = "wiener", *, noise: float | None = None, coverage: Any = None, **options: Any
) -> Tensor:
    """Undo a blur, as far as the noise allows.

    Args:
        image: `(C, H, W)` or `(H, W)`, in any units.
        psf: A Gaussian sigma in the image's pixels, a kernel, or a `PSF` sized in those pixels. For "blind", a guess.
        method: A name in `restoration.METHODS`.
        noise: The standard deviation of the image's noise, which sets the strength. By default it is estimated.
        coverage: `(H, W)`, the number of samples in each pixel, as `fuse` returns it. Only "bilateral-tv" reads it.
        **options: The method's own settings.

    Returns:
        An image of the same shape, without a gradient.
    """
    function = METHODS[check_choice(method, METHODS, "method")]
    check_options(options, function, method)
    if "coverage" in inspect.signature(function).parameters:
        options["coverage"] = coverage
    result = function(image, psf, noise=noise, **options)
    return result if isinstance(result, Tensor) else result.image
