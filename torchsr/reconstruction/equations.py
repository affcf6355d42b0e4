"""The normal equations of a burst under a steered prior, and what their solution says about the noise."""

import math

import torch
from torch import Tensor

from torchsr.estimation import leverage
from torchsr.objectives import SteeredSmoothness
from torchsr.operators import Camera
from torchsr.reconstruction.preconditioner import FourierPreconditioner
from torchsr.solvers import conjugate_gradient

# Cycles per frame pixel beyond which a frame says nothing.
_HIGHEST_FREQUENCY = 1.5
_FREQUENCY_STEPS = 12


class NormalEquations:
    """`(AᵀWA + weight · R) x = AᵀW frames` for a fixed camera `A`, and any prior `R` and weight `(C, 1, 1)`.

    Args:
        camera: `A`.
        frames: `(K, C, H, W)`.
        weights: `(K, 1, H, W)`, or None for ones.
    """

    def __init__(self, camera: Camera, frames: Tensor, weights: Tensor | None) -> None:
        self.camera, self.frames, self.weights = camera, frames, weights
        self._normal = camera.normal(weights)
        self._rhs = camera.adjoint(frames if weights is None else frames * weights)
        counted = camera.valid[:, None] if weights is None else camera.valid[:, None] * weights
        self.samples = max(float(counted.sum()), 1)
        self._density = self.samples / (math.prod(camera.frame_shape) * camera.scale**2)
        self._fourier: FourierPreconditioner | None = None

    def solve(self, prior: SteeredSmoothness, weight: Tensor, start: Tensor, iterations: int) -> Tensor:
        """Run conjugate gradients from `start`."""
        if self._fourier is None:
            self._fourier = FourierPreconditioner(self._spectrum, self.camera.image_shape, start)
        stiffness = prior.stiffness
        return conjugate_gradient(
            lambda image: prior.normal(image * weight, add_to=self._normal(image)),
            self._rhs,
            start,
            preconditioner=self._fourier.at(
                prior.power_spectrum, stiffness * weight, weight * _octiles(stiffness).log().mean().exp()
            ),
            iterations=iterations,
            tolerance=0,
        ).x

    def leverage(self, prior: SteeredSmoothness, weight: Tensor) -> Tensor:
        """The share of the samples' noise that the solution absorbs in each channel, `(C,)`."""
        highest = min(_HIGHEST_FREQUENCY / self.camera.scale, 0.5)
        steps = torch.arange(_FREQUENCY_STEPS, dtype=weight.dtype, device=weight.device)
        band = (steps + 0.5) * (highest / _FREQUENCY_STEPS)
        curvature = _octiles(prior.stiffness)[:, None, None] * prior.power_spectrum(band, band)
        data = self._spectrum(band, band).expand_as(curvature)
        return leverage(data.flatten(), weight[:, 0] * curvature.flatten(), (2 * highest) ** 2 / self._density)

    def mean_square(self, residual: Tensor) -> Tensor:
        """The weighted mean square of a residual `(K, C, H, W)` in each channel, `(C,)`."""
        weighted = residual if self.weights is None else residual * self.weights
        return (weighted * residual).sum((0, 2, 3)) / self.samples

    def residual(self, image: Tensor) -> Tensor:
        return self.frames * self.camera.valid[:, None] - self.camera(image)

    def _spectrum(self, down: Tensor, across: Tensor) -> Tensor:
        return self._density * self.camera.power_spectrum(down, across)


def _octiles(values: Tensor) -> Tensor:
    """Eight values that stand for all: the middle of each eighth, from a sample."""
    sample = values.flatten()[:: values.numel() // 4096 | 1]
    return sample.quantile((torch.arange(8, dtype=values.dtype, device=values.device) + 0.5) / 8)
