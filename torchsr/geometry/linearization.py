"""Gauss-Newton equations for motion, shared by everything that aligns by intensity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsr.geometry.motion import Homography, Motion

# The displacement that a generator causes is a polynomial in (x, y) with these powers.
_X_POWERS = (1, 0, 0, 2, 1, 0)
_Y_POWERS = (0, 1, 0, 0, 1, 2)


@dataclass(frozen=True)
class MotionEquations:
    """The normal equations of `min Σ w (residual - slope · displacement(steps))²`, one set to a frame.

    They are held for the homography. Every simpler model is a leading block, so one pass over the pixels
    serves all models. Steps are those of `Motion.increments`.

    Attributes:
        hessian: `(K, 8, 8)` float64.
        gradient: `(K, 8)` float64, the right-hand side.
    """

    hessian: Tensor
    gradient: Tensor

    @classmethod
    def accumulate(
        cls, slope_x: Tensor, slope_y: Tensor, residual: Tensor, weights: Tensor | None = None
    ) -> "MotionEquations":
        """Sum over the pixels of tensors `(K, H, W)`; slopes are per pixel of that grid, along its axes."""
        weighted_x, weighted_y = (s if weights is None else s * weights for s in (slope_x, slope_y))
        xx, xy, yy = (_moments(p) for p in (weighted_x * slope_x, weighted_x * slope_y, weighted_y * slope_y))
        x_powers, y_powers = (torch.tensor(p, device=residual.device) for p in (_X_POWERS, _Y_POWERS))
        xx, xy, yy = (m[:, y_powers[:, None] + y_powers, x_powers[:, None] + x_powers] for m in (xx, xy, yy))
        products = torch.cat([torch.cat([xx, xy], 2), torch.cat([xy, yy], 2)], 1)
        pulls = torch.cat(
            [_moments(w * residual)[:, y_powers, x_powers] for w in (weighted_x, weighted_y)], 1
        )
        basis = _displacement_basis(residual.device)
        return cls(basis @ products @ basis.T, pulls @ basis.T)

    def solve(self, model: type[Motion], *, damping: float = 1e-6) -> Tensor:
        """The best steps `(K, P)` within `model`; `damping` holds back what the frames do not determine."""
        size = len(model.generators("cpu"))
        hessian = self.hessian[:, :size, :size]
        ridge = damping * hessian.diagonal(dim1=1, dim2=2).mean(1) + torch.finfo(hessian.dtype).tiny ** 0.5
        identity = torch.eye(size, dtype=hessian.dtype, device=hessian.device)
        return torch.linalg.solve_ex(hessian + ridge[:, None, None] * identity, self.gradient[:, :size])[0]

    def decrease(self, model: type[Motion]) -> Tensor:
        """How far the best steps within `model` would lower each frame's sum of squares, `(K,)`."""
        steps = self.solve(model)
        return (steps * self.gradient[:, : steps.shape[1]]).sum(1)


def _moments(values: Tensor) -> Tensor:
    """`Σ values · yⁱ xʲ` for i, j up to 4 in centered coordinates, `(K, 5, 5)`."""
    radius = max(values.shape[1:]) / 2
    y, x = (
        torch.linalg.vander(
            (torch.arange(side, device=values.device).double() - (side - 1) / 2) / radius, N=5
        )
        for side in values.shape[1:]
    )
    with torch.autocast(values.device.type, enabled=False):
        return (y.T.to(values.dtype) @ values).double() @ x


def _displacement_basis(device: torch.device) -> Tensor:
    """Each generator's x and y displacement as coefficients of the six powers, `(8, 12)`."""
    generators = Homography.generators(device)
    tilt, zero = generators[:, 2, :2], generators.new_zeros(8, 1)
    return torch.cat([generators[:, 0], -tilt, zero, generators[:, 1], zero, -tilt], 1)
