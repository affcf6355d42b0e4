"""An approximate inverse of the normal equations, for conjugate gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsr.geometry.filtering import fast_shape

Spectrum = Callable[[Tensor, Tensor], Tensor]
"""From frequencies down and across, in cycles per pixel, to eigenvalues on their grid."""

# The share of the data term's peak that remains at the frequencies where the prior takes over.
_DATA_SHARE = 0.1


class FourierPreconditioner:
    """Inverts `data + stiffness · prior` by FFT as if it were a convolution.

    The prior's stiffness varies over the image, which no convolution can express: a diagonal scaling on
    either side makes up for that.

    Args:
        data: The data term's spectrum.
        shape: `(H, W)` of the image.
        like: A tensor of the image's type and device.
    """

    def __init__(self, data: Spectrum, shape: tuple[int, int], like: Tensor) -> None:
        self._shape, self._padded = shape, fast_shape(*shape)
        down = torch.fft.fftfreq(self._padded[0], dtype=like.dtype, device=like.device)
        across = torch.fft.rfftfreq(self._padded[1], dtype=like.dtype, device=like.device)
        self._frequencies, self._data = (down, across), data(down, across)

    def at(self, prior: Spectrum, stiffness: Tensor, typical: Tensor) -> Callable[[Tensor], Tensor]:
        """For a `prior`, given at a stiffness of 1, times `stiffness` `(C, H, W)`, near `typical`."""
        spectrum = prior(*self._frequencies)
        # The inverse transform's factor goes into the gain, which saves a pass over the image.
        gain = torch.addcmul(self._data, typical, spectrum).clamp_(min=1e-12).mul_(math.prod(self._padded))
        gain = torch.view_as_real(torch.complex(gain.reciprocal_(), gain))
        data_level = _DATA_SHARE * self._data[0, 0] / spectrum.mean()
        scaling = (stiffness + data_level).div_(typical + data_level).rsqrt_()
        padded = scaling.new_zeros(len(scaling), *self._padded)
        window = (..., slice(self._shape[0]), slice(self._shape[1]))

        def apply(residual: Tensor) -> Tensor:
            torch.mul(residual, scaling, out=padded[window])
            waves = torch.fft.rfft2(padded)
            torch.view_as_real(waves).mul_(gain)
            return torch.fft.irfft2(waves, self._padded, norm="forward")[window] * scaling

        return apply
