"""What optics, sensor and noise leave to recover (Sánchez-Beato, section 2.5).

Frequencies are in cycles per frame pixel: one frame holds up to 0.5, and an image at scale `s` up to `s / 2`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_tensor, check_scale

_SCALES_TRIED = 4096


def diffraction_cutoff(f_number: float, pixel_pitch: float, wavelength: float) -> float:
    """The highest frequency that a lens passes, `pixel_pitch / (wavelength · f_number)`.

    Both lengths are in one unit. For a numerical aperture `NA` on the sensor's side, `f_number` is `1 / (2 NA)`.
    """
    _check_positive(f_number=f_number, pixel_pitch=pixel_pitch, wavelength=wavelength)
    return pixel_pitch / (wavelength * f_number)


def optical_transfer(frequency: Any, cutoff: float) -> Tensor:
    """The contrast that a perfect round lens keeps, `2/π (arccos u - u √(1 - u²))` at `u = frequency / cutoff`.

    This is eq. 2.13. It is 0 from the cutoff on.
    """
    _check_positive(cutoff=cutoff)
    share = (_as_frequency(frequency).abs() / cutoff).clamp(max=1)
    return (share.acos() - share * (1 - share.square()).sqrt()) * (2 / math.pi)


def sensor_transfer(fx: Any, fy: Any = 0.0, *, fill_factor: float = 1.0) -> Tensor:
    """The contrast that square pixels keep, `sinc(w fx) sinc(w fy)`, with `sinc(x) = sin(πx) / πx` (after eq. 2.14).

    `fill_factor` is `w²`, the share of a pixel's area that gathers light. A negative result is reversed contrast.
    """
    if not 0 <= fill_factor <= 1:
        raise ValueError(f"fill_factor must be a share of the pixel's area, from 0 to 1, not {fill_factor}")
    width = math.sqrt(fill_factor)
    return torch.sinc(width * _as_frequency(fx)) * torch.sinc(width * _as_frequency(fy))


def system_transfer(
    fx: Any, fy: Any = 0.0, *, cutoff: float = math.inf, psf: float = 0.0, fill_factor: float = 1.0
) -> Tensor:
    """The product of `optical_transfer`, `sensor_transfer` and a Gaussian blur of sigma `psf` frame pixels."""
    _check_not_negative(psf=psf)
    radial = (_as_frequency(fx).square() + _as_frequency(fy).square()).sqrt()
    gaussian = (-2 * (math.pi * psf * radial).square()).exp()
    return optical_transfer(radial, cutoff) * sensor_transfer(fx, fy, fill_factor=fill_factor) * gaussian


def fused_noise(
    count: int, noise: float, scale: float, *, registration_error: float = 0.0, gradient_energy: float = 0.0
) -> float:
    """The fused image's noise, `√(scale² noise² / count + gradient_energy · registration_error²)` (eq. 2.16).

    Args:
        count: The number of frames.
        noise: The standard deviation of one frame's noise.
        scale: Output pixels to the side of a frame pixel.
        registration_error: The standard deviation of the motion's error, in frame pixels.
        gradient_energy: The mean of `‖∇I‖²`, with slopes per frame pixel.
    """
    _check_positive(count=count)
    _check_not_negative(noise=noise, registration_error=registration_error, gradient_energy=gradient_energy)
    return math.sqrt((check_scale(scale) * noise) ** 2 / count + gradient_energy * registration_error**2)


def largest_useful_scale(
    count: int,
    noise: float,
    *,
    contrast: float,
    cutoff: float = math.inf,
    psf: float = 0.0,
    fill_factor: float = 1.0,
    registration_error: float = 0.0,
) -> float:
    """The scale beyond which the image only gets larger: at least 1, and at most `√count` and `2 · cutoff`.

    It is the largest at which a wave along one axis, as fine as the output can hold, passes `system_transfer` with
    an amplitude above `fused_noise`. The frames' shifts are taken to be evenly spread.

    Args:
        count: The number of frames.
        noise: The standard deviation of one frame's noise.
        contrast: The amplitude of the scene's fine detail, in the units of `noise`.
        cutoff: Of the lens, from `diffraction_cutoff`.
        psf: Any further blur, as a Gaussian sigma in frame pixels.
        fill_factor: The share of a pixel's area that gathers light.
        registration_error: The standard deviation of the motion's error, in frame pixels.
    """
    _check_positive(count=count, contrast=contrast)
    scales = torch.linspace(1, max(math.sqrt(count), 1), _SCALES_TRIED, dtype=torch.float64, device="cpu")
    amplitudes = contrast * system_transfer(scales / 2, cutoff=cutoff, psf=psf, fill_factor=fill_factor).abs()
    for scale, amplitude in zip(reversed(scales.tolist()), reversed(amplitudes.tolist()), strict=True):
        energy = (math.pi * scale * amplitude) ** 2 / 2
        if amplitude > fused_noise(count, noise, scale, registration_error=registration_error, gradient_energy=energy):
            return scale
    return 1.0


def _as_frequency(frequency: Any) -> Tensor:
    values = as_tensor(frequency, "frequency")
    return values if values.is_floating_point() else values.double()


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        if not value > 0:
            raise ValueError(f"{name} must be a number above 0, not {value}")


def _check_not_negative(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be a number from 0, not {value}")
