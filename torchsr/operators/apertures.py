"""The point-spread functions of a slit, of defocus and of diffraction."""

import math

import torch
from torch import Tensor

from torchsr.operators.psf import PSF

# Keeps square roots and quotients away from where their gradients are infinite.
_HAIR = 1e-12
# The first zero of the Bessel function J1, over π.
_AIRY_ZERO = 1.2196698912665045


class BoxPSF(PSF):
    """A uniform square of side `width` frame pixels. Each tap is the exact share that falls in its cell.

    A square that fits inside one cell does not blur, and has no gradient.
    """

    width: Tensor

    def __init__(self, width: float | Tensor, *, learnable: bool = False) -> None:
        super().__init__()
        self._hold_size("width", width, learnable)

    def factors(self, scale: tuple[float, float]) -> list[Tensor]:
        column, row = (_edges(self.width.double() * cells / 2).clamp(-1, 1).diff() / 2 for cells in scale)
        return [column[:, None], row[None]]

    def forward(self, scale: tuple[float, float]) -> Tensor:
        column, row = self.factors(scale)
        return column * row


class DiskPSF(PSF):
    """Defocus: a uniform disk of `radius` frame pixels. Each tap is the exact share that falls in its cell.

    A disk that fits inside one cell does not blur, and has no gradient.
    """

    radius: Tensor

    def __init__(self, radius: float | Tensor, *, learnable: bool = False) -> None:
        super().__init__()
        self._hold_size("radius", radius, learnable)

    def forward(self, scale: tuple[float, float]) -> Tensor:
        down, across = (_edges(self.radius.double() * cells) for cells in scale)
        y, x = (t.abs().clamp(max=1 - _HAIR) for t in (down[:, None], across))
        # The area of the unit disk between the axes and each corner of the grid.
        strip_y, strip_x = ((t * (1 - t**2).sqrt() + t.asin()) / 2 for t in (y, x))
        area = torch.where(x**2 + y**2 <= 1, x * y, strip_x + strip_y - math.pi / 4)
        kernel = (area * down[:, None].sign() * across.sign()).diff(dim=0).diff(dim=1)
        return kernel / kernel.sum()


class AiryPSF(PSF):
    """Diffraction at a round aperture, `(2 J1(v) / v)²`, with its first dark ring at `radius` frame pixels.

    That radius is `1.22 · wavelength · f-number / pixel pitch`. The kernel comes from the transfer function, so a
    coarse grid does not alias it. It fades out at `reach` radii; the light beyond, `0.17 / reach`, is left out.
    """

    radius: Tensor

    def __init__(self, radius: float | Tensor, *, learnable: bool = False, reach: float = 5) -> None:
        super().__init__()
        self._hold_size("radius", radius, learnable)
        if not 1 <= reach < math.inf:
            raise ValueError(f"reach must be a number of radii from 1, not {reach}")
        self.reach = reach

    def forward(self, scale: tuple[float, float]) -> Tensor:
        frequencies, waves, distances = [], [], []
        for cells in scale:
            radius = self.radius.double().abs() * cells
            extent = self.reach * radius + 2
            half = math.floor(float(extent.detach()))
            offsets = torch.arange(-half, half + 1, dtype=torch.float64, device=radius.device)
            # The midpoint rule over the positive frequencies, in cycles per cell.
            nodes = (torch.arange(8 * half, dtype=torch.float64, device=radius.device) + 0.5) / (16 * half)
            frequencies.append(nodes * radius / _AIRY_ZERO)
            waves.append(torch.cos(2 * math.pi * offsets[:, None] * nodes))
            distances.append(offsets / extent)
        share = (frequencies[0][:, None] ** 2 + frequencies[1] ** 2).clamp(_HAIR, 1 - _HAIR).sqrt()
        transfer = share.acos() - share * (1 - share**2).sqrt()
        fade = (1 - (distances[0][:, None] ** 2 + distances[1] ** 2) ** 8).relu() ** 2
        kernel = waves[0] @ transfer @ waves[1].T * fade
        return kernel / kernel.sum()


def _edges(reach: Tensor) -> Tensor:
    """The edges of the cells that lie within `reach` cells of the center, in units of `reach`."""
    reach = reach.abs().clamp(min=_HAIR)
    half = math.floor(float(reach.detach()) + 0.5)
    return (torch.arange(-half, half + 2, dtype=torch.float64, device=reach.device) - 0.5) / reach
