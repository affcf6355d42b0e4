"""A Gaussian prior that smooths along the edges of a guide image and not across them."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchsr.geometry.stencil import Stencil
from torchsr.geometry.structure import structure_tensor

# Chosen on scikit-image's photographs, across noise levels, frame counts and blurs. Lengths are in frame pixels.
_POOLING_SIGMA = 0.25
_FLAT_SHARE = 0.012
_ALONG_EDGE_SHARE = 0.06


class SteeredSmoothness(nn.Module):
    """`½ Σ (∇xᵀ D ∇x + κ · tr(D) · (∇²x)²)`, where the 2 x 2 field `D` is small across edges.

    `D = (J / contrast² + ε)^(-3/4)` for the structure tensor `J` of a guide image, pooled over its channels.
    Guided again by each new estimate, this is reweighted least squares for a prior whose tails are heavier
    than total variation's, and which knows the direction of an edge.

    Args:
        guide: `(C, H, W)`. A flat one gives plain quadratic smoothness.
        scale: The guide's pixels per frame pixel.
        contrast: A typical slope per frame pixel; by default the guide's own.
        curvature: `κ`, in squared frame pixels.
        stiffening: A factor on `D`: a map `(h, w)` of any resolution that covers the guide.
    """

    def __init__(
        self,
        guide: Tensor,
        *,
        scale: float = 1,
        contrast: float | None = None,
        curvature: float = 0,
        stiffening: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.curvature = curvature * scale**2
        cells = (guide.shape[-2] - 1, guide.shape[-1] - 1)
        if stiffening is None and not any(bound != 0 for bound in guide.aminmax()):
            guide = guide[:, :2, :2]  # one cell stands for all
        xx, xy, yy = structure_tensor(guide.detach(), _POOLING_SIGMA * scale).mul_(scale**2)
        mean, skew = (xx + yy).div_(2), xx.sub_(yy).div_(2)
        tiny = torch.finfo(guide.dtype).tiny ** 0.25
        self.contrast = mean.sqrt().mean() if contrast is None else contrast
        unit = self.contrast**2 + tiny
        spread = torch.addcmul(skew**2, xy, xy).add_(tiny**2).sqrt_()
        center = mean.mul_((1 + _ALONG_EDGE_SHARE) / unit).add_(_FLAT_SHARE)
        across, along = (
            _power(center.add(spread, alpha=sign / float(unit)).clamp_(min=_FLAT_SHARE)) for sign in (1, -1)
        )
        if stiffening is not None:
            factor = F.interpolate(stiffening[None, None], across.shape, mode="bilinear")[0, 0]
            across, along = across.mul_(factor), along.mul_(factor)
        level, tilt = (across + along).div_(4), across.sub_(along).div_(spread).div_(4)
        skew *= tilt
        halves = level + skew, tilt.mul_(xy), level.sub_(skew)
        for name, links in vars(_diffusion(*(half.expand(cells) for half in halves))).items():
            self.register_buffer(name, links)

    @property
    def _stencil(self) -> Stencil:
        return Stencil(**dict(self.named_buffers()))

    def forward(self, image: Tensor) -> Tensor:
        return (image * self.normal(image)).sum() / 2

    @property
    def stiffness(self) -> Tensor:
        """The local size of `D`, `(H, W)`."""
        return self._stencil.center / 4

    def normal(self, image: Tensor, *, add_to: Tensor | None = None) -> Tensor:
        """The prior's Hessian times `image`, added in place to `add_to` if that is given."""
        result = self._stencil(image, add_to=add_to)
        if not self.curvature:
            return result
        bending = _add_laplacian(torch.zeros_like(image), image, self.curvature / 4)
        return _add_laplacian(result, bending * self._stencil.center, 1)

    def power_spectrum(self, down: Tensor, across: Tensor) -> Tensor:
        """The Hessian's eigenvalues where `stiffness` is 1, at frequencies in cycles per pixel."""
        laplacian = 4 * torch.sin(torch.pi * down[:, None]) ** 2 + 4 * torch.sin(torch.pi * across) ** 2
        return laplacian * (1 + self.curvature * laplacian)


def _power(eigenvalue: Tensor) -> Tensor:
    """To the power of -3/4, by roots, which are far quicker than `pow`."""
    root = eigenvalue.rsqrt_()
    return root.sqrt().mul_(root)


def _diffusion(xx: Tensor, xy: Tensor, yy: Tensor) -> Stencil:
    """`Σ ∇xᵀ D ∇x` over 2 x 2 cells, from `D / 2`; the cross term is a difference between the two diagonals."""
    across, down = F.pad(xx, (0, 0, 0, 1)), F.pad(yy, (0, 1))
    across[1:] += xx
    down[:, 1:] += yy
    return Stencil.laplacian(across, down, xy, -xy)


def _add_laplacian(total: Tensor, image: Tensor, factor: float) -> Tensor:
    for axis in (-2, -1):
        step = image.diff(dim=axis)
        total.narrow(axis, 1, step.shape[axis]).add_(step, alpha=factor)
        total.narrow(axis, 0, step.shape[axis]).sub_(step, alpha=factor)
    return total
