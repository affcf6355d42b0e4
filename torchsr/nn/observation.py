"""One burst's data term, in the forms that a layer needs."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsr.objectives import L2
from torchsr.operators import Camera
from torchsr.solvers import conjugate_gradient


class Observation:
    """A burst and its camera, whose misfit is `½ Σ weights · (camera(image) - frames)²` over valid pixels.

    Args:
        camera: The observation model `A`.
        frames: `y`, `(K, C, H, W)` and finite.
        weights: `W`, `(K, 1 or C, H, W)`.
        standardize: Work on frames of zero mean and unit spread; `enter` and `leave` convert images.

    Attributes:
        normal: The product with `AᵀWA`, which records no gradient.
        rhs: `AᵀWy`.
    """

    def __init__(self, camera: Camera, frames: Tensor, weights: Tensor, *, standardize: bool) -> None:
        self.camera, self.weights = camera, weights * camera.valid[:, None]
        total = self.weights.sum((0, 2, 3), keepdim=True)
        shares = self.weights / total.where(total > 0, 1)
        self._mean = (shares * frames).sum((0, 2, 3))[:, None, None]
        self._offset, self._unit = torch.zeros_like(self._mean), frames.new_ones(())
        if standardize:
            variance = (shares * (frames - self._mean) ** 2).sum() / frames.shape[1]
            self._offset, self._unit = self._mean, variance.where(variance > 0, 1).sqrt()
        self.frames = self.enter(frames)
        self.normal = camera.normal(self.weights.detach())
        self.rhs = camera.adjoint(self.weights * self.frames)

    def enter(self, values: Tensor) -> Tensor:
        """From the caller's units to those of the solver."""
        return (values - self._offset) / self._unit

    def leave(self, image: Tensor) -> Tensor:
        """The inverse of `enter`."""
        return image * self._unit + self._offset

    def first_estimate(self) -> Tensor:
        """The weighted mean of the frame pixels that see each pixel, fading to the burst's mean where none does."""
        coverage, mean = self.camera.adjoint(self.weights), self.enter(self._mean)
        seen = coverage.abs() + 1e-3 * coverage.mean()
        return mean + (self.rhs - coverage * mean) / seen.where(seen > 0, 1)

    def misfit(self, image: Tensor) -> Tensor:
        return L2()(self.camera(image), self.frames, self.weights)

    def slope(self, image: Tensor) -> Tensor:
        """`AᵀW(Ax - y)`. Its backward pass differentiates `<Av, W(Ax - y)>`, which is first order in the camera."""
        return self.camera.adjoint(self.weights * (self.camera(image) - self.frames))

    @torch.no_grad()
    def fit(self, hessian: Callable[[Tensor], Tensor], pull: Tensor, start: Tensor, iterations: int) -> Tensor:
        """The image that minimizes the misfit plus `½ xᵀ hessian(x) - pullᵀx`."""

        def matrix(image: Tensor) -> Tensor:
            return self.normal(image) + hessian(image)

        descent, tolerance = self.rhs + pull - matrix(start), torch.finfo(start.dtype).eps ** (2 / 3)
        return start + conjugate_gradient(matrix, descent, iterations=iterations, tolerance=tolerance).x
