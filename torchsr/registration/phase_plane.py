"""Shifts from the tilt of the phase difference of two spectra (Gilman, equations 3.27 to 3.29)."""

import math

import torch
from torch import Tensor

from torchsr._checks import check_choice
from torchsr.geometry import Motion
from torchsr.registration.alignment import Alignment
from torchsr.registration.pyramid import Pyramid
from torchsr.registration.whole_shifts import shifted, whole_shifts

# In cycles a pixel. Low frequencies are the least aliased, and their phase does not wrap within a pixel's shift.
_BAND = 0.25
# Stone's thresholds depend on the image; a share of the band always leaves enough to fit.
_KEPT_SHARE = 0.3


def fit_phase_plane(
    pyramid: Pyramid, reference: int, model: type[Motion], start: Tensor | None, *, aliasing: str = "weights"
) -> Alignment:
    """Find the nearest whole shift, and the fraction `d` from `arg(F G*) = 2π f · d` under a Hann window.

    Args:
        pyramid: The burst.
        reference: The index of the frame that the others are mapped to.
        model: Always a translation.
        start: A guess `(K, 3, 3)`, or None.
        aliasing: How to discount spoiled frequencies. "weights" weights each by its magnitude; "ratio" keeps
            those where `|F| / |G|` is nearest to 1 (Stone et al., 1999); "magnitude" keeps those that are
            strongest in both frames (Stone et al., 2001).
    """
    check_choice(aliasing, ("weights", "ratio", "magnitude"), "aliasing")
    shifts = whole_shifts(pyramid, reference, start)
    level = pyramid.levels[0]
    along_y = torch.fft.fftfreq(level.shape[0], dtype=torch.float64, device=shifts.device)
    along_x = torch.fft.rfftfreq(level.shape[1], dtype=torch.float64, device=shifts.device)
    frequencies = torch.stack(torch.meshgrid(along_x, along_y, indexing="xy"), 2)
    # The other half of the plane only repeats this one.
    band = (frequencies.norm(dim=2) <= _BAND) & ((along_x > 0) | (along_y[:, None] > 0))
    fractions = []
    for part in level.chunks(len(shifts)):
        target, trust = shifted(level.images[reference], level.trust[reference], shifts[part])
        window = _hann(shifts[part], level.shape) * trust * level.trust[part]
        own, other = (_spectrum(images, window)[:, band] for images in (level.images[part], target))
        weighted = _weights(own.abs(), other.abs(), aliasing).double()[:, None] * frequencies[band].T
        cycles = (own * other.conj()).angle().double()[..., None] / (2 * math.pi)
        fractions.append(torch.linalg.solve_ex(weighted @ frequencies[band], weighted @ cycles)[0][..., 0])
    return Alignment.of_shifts(shifts + torch.cat(fractions))


def _hann(shifts: Tensor, shape: tuple[int, int]) -> Tensor:
    """Windows `(n, H, W)` over the part of each frame that the reference also sees."""

    def along(shift: Tensor, side: int) -> Tensor:
        position = torch.arange(side, device=shift.device) + 0.5 + shift.clamp_max(0)
        return (math.pi * (position / (side - shift.abs()).clamp_min(1)).clamp(0, 1)).sin().square().float()

    return along(shifts[:, 1:], shape[0])[:, :, None] * along(shifts[:, :1], shape[1])[:, None]


def _spectrum(images: Tensor, window: Tensor) -> Tensor:
    """Of norm 1, and without the mean, which would show the window standing still."""
    mean = (images * window).sum((1, 2), keepdim=True) / window.sum((1, 2), keepdim=True)
    windowed = (images - mean) * window
    return torch.fft.rfft2(windowed / windowed.norm(dim=(1, 2), keepdim=True))


def _weights(own: Tensor, other: Tensor, aliasing: str) -> Tensor:
    if aliasing == "weights":
        return (own * other).sqrt()
    merit = own.minimum(other) / (own.maximum(other) if aliasing == "ratio" else 1)
    best = merit.topk(math.ceil(_KEPT_SHARE * merit.shape[1])).indices
    return torch.zeros_like(merit).scatter_(1, best, 1)
