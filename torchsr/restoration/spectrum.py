"""The spectra of the blur and of the scene behind it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_RINGS = 48
# Power falls as the frequency to the minus twice this; photographs lie near 1.2.
_EXPONENTS = (0.75, 1.0, 1.25, 1.5, 1.75)
_EXCESSES = (1, 2, 4, 8, 16, 32, 64, 128, 256, 1024)


def transfer_function(kernel: Tensor, shape: tuple[int, int]) -> Tensor:
    """The `rfft2` of a centered kernel on a periodic grid of `shape`, which may be smaller than the kernel."""
    rows, columns = (
        (torch.arange(side, device=kernel.device) - side // 2) % period
        for side, period in zip(kernel.shape, shape, strict=True)
    )
    return torch.fft.rfft2(kernel.new_zeros(shape).index_put_((rows[:, None], columns), kernel, accumulate=True))


def roughness(shape: tuple[int, int], like: Tensor) -> Tensor:
    """The squared response of the gradient, from 0 to 8, at the frequencies of `rfft2`."""
    down = torch.fft.fftfreq(shape[0], dtype=like.dtype, device=like.device)
    across = torch.fft.rfftfreq(shape[1], dtype=like.dtype, device=like.device)
    return 4 * (math.pi * down[:, None]).sin().square() + 4 * (math.pi * across).sin().square()


@dataclass(frozen=True)
class PowerLaw:
    """A scene whose power spectrum is `amplitude / roughness^exponent`, seen with white noise of `variance`.

    All three are `(C, 1, 1)`.
    """

    amplitude: Tensor
    exponent: Tensor
    variance: Tensor

    @classmethod
    def fit(cls, pixels: Tensor, kernel: Tensor, noise: float) -> "PowerLaw":
        """The law under which the blurred, noisy `pixels` `(C, H, W)` are most likely, by Whittle's likelihood.

        Its variance is at least `noise²`: detail that the blur cannot have passed counts as noise, which limits the
        harm of too wide a kernel.
        """
        shape = pixels.shape[1], pixels.shape[2]
        window = _taper(shape[0], pixels)[:, None] * _taper(shape[1], pixels)
        power = torch.fft.rfft2(pixels * window).abs().square() / window.square().sum()
        rough = roughness(shape, pixels)
        passed = transfer_function(kernel, shape).abs().square()

        ring = ((rough / 8).sqrt() * _RINGS).ceil().long().flatten()
        planes = torch.cat([torch.stack([torch.ones_like(rough), rough, passed]), power]).flatten(1)
        sums = planes.new_zeros(len(planes), _RINGS + 2).index_add_(1, ring, planes)[:, 1:]
        sums = sums[:, sums[0] > 0]
        counts, (rough, passed), power = sums[0], sums[1:3] / sums[0], sums[3:] / sums[0]

        amplitudes = torch.logspace(-7, 2, 73, dtype=pixels.dtype, device=pixels.device)
        laws = torch.cartesian_prod(amplitudes, pixels.new_tensor(_EXPONENTS), noise**2 * pixels.new_tensor(_EXCESSES))
        expected = laws[:, :1] * passed / rough ** laws[:, 1:2] + laws[:, 2:]
        # Where the blur passes next to nothing, the power says little about the scene.
        votes = counts * (passed + 1e-4) / (passed + 0.01)
        best = laws[((expected.log() + power[:, None] / expected) @ votes).argmin(1)]
        return cls(*best.T[..., None, None])

    def inverse(self, shape: tuple[int, int]) -> Tensor:
        """One over the power at the frequencies of `rfft2`, for each channel; 0 for the mean."""
        return roughness(shape, self.amplitude) ** self.exponent / self.amplitude


def extend_periodically(pixels: Tensor, shape: tuple[int, int]) -> Tensor:
    """`pixels` `(..., H, W)` grown to `shape` by ramps from the last row and column back to the first."""
    for size in shape:
        gap = size - pixels.shape[-2]
        ramp = torch.linspace(0, 1, gap + 2, dtype=pixels.dtype, device=pixels.device)[1:-1, None]
        pixels = torch.cat([pixels, pixels[..., -1:, :].lerp(pixels[..., :1, :], ramp)], -2).mT
    return pixels.contiguous()


def _taper(length: int, like: Tensor) -> Tensor:
    """1 in the middle, falling smoothly over the outer eighths, so that the borders add no power."""
    steps = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
    return ((steps.minimum(length - steps) * 8 / length).clamp(max=1) * math.pi / 2).sin().square()
