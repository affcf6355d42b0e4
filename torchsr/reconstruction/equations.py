"""The normal equations of a burst under a steered prior, and what their solution says about the noise."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr.estimation import leverage
from torchsr.estimation.levels import mix
from torchsr.geometry.filtering import gaussian_blur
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
        sites: Which of the camera's channels each pixel recorded, or None for all.
        colors: The orthonormal `(C, C)` map from the camera's channels to those of `frames`.
    """

    def __init__(
        self, camera: Camera, frames: Tensor, weights: Tensor | None, sites: Tensor | None, colors: Tensor
    ) -> None:
        self.camera, self.frames, self._weights, self._colors = camera, frames, weights, colors
        # With a mean of 1 over the channels, a mosaic acts on average like full color with more noise.
        self._sites = None if sites is None else sites.to(frames.dtype) * frames.shape[1]
        self.recorded_share = 1 if sites is None else 1 / frames.shape[1]
        if self._sites is None:
            self._normal = camera.normal(weights)
        else:
            in_rgb = camera.normal(self._sites.expand_as(frames) * (1 if weights is None else weights))
            self._normal = lambda image: mix(colors, in_rgb(mix(colors.T, image)))
        self._rhs = camera.adjoint(self.recorded(frames if weights is None else frames * weights))
        counted = camera.valid[:, None] if weights is None else camera.valid[:, None] * weights
        self.samples = max(float(counted.sum()), 1)
        self._density = self.samples / (math.prod(camera.frame_shape) * camera.scale**2)
        self._fourier: FourierPreconditioner | None = None

    def backproject(self) -> Tensor:
        """A smooth first image. Where few frames count, CG would take long to find even the level."""
        if self._sites is None:
            total, coverage = self._rhs, self._normal(torch.ones_like(self._rhs[:1]))
        else:
            # From the demosaicked frames, whose colors are already about right.
            weights = torch.ones_like(self.frames[:, :1]) if self._weights is None else self._weights
            total, coverage = self.camera.adjoint(self.frames * weights), self.camera.adjoint(weights)
        side = round(self.camera.scale)
        sums = gaussian_blur(F.avg_pool2d(torch.cat([total, coverage]), side), 0.7)
        coarse = sums[:-1] / (sums[-1] + 1e-4 * self._density)
        return F.interpolate(coarse[None], self.camera.image_shape, mode="bilinear")[0]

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

    def absorbed(self, leverage: Tensor) -> Tensor:
        """The share of the noise missing from each channel's residual. A mosaic's channels share their samples."""
        return leverage if self._sites is None else leverage.sum().clamp(max=0.9)

    def recorded(self, pixels: Tensor) -> Tensor:
        """`(K, C, H, W)` without what a mosaic did not record."""
        return pixels if self._sites is None else mix(self._colors, mix(self._colors.T, pixels) * self._sites)

    def residual(self, image: Tensor) -> Tensor:
        return self.recorded(self.frames * self.camera.valid[:, None] - self.camera(image))

    def _spectrum(self, down: Tensor, across: Tensor) -> Tensor:
        return self._density * self.camera.power_spectrum(down, across)


def _octiles(values: Tensor) -> Tensor:
    """Eight values that stand for all: the middle of each eighth, from a sample."""
    sample = values.flatten()[:: values.numel() // 4096 | 1]
    return sample.quantile((torch.arange(8, dtype=values.dtype, device=values.device) + 0.5) / 8)
