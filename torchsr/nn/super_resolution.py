"""The MAP estimate as a layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsr.nn.arguments import check_count, log_of_weight
from torchsr.nn.base import BurstLayer, CameraFactory, choose_weight, full_precision
from torchsr.nn.filter_prior import FilterPrior
from torchsr.nn.observation import Observation
from torchsr.objectives import Prior
from torchsr.solvers import BoundedLBFGS, implicit_minimizer


class SuperResolution(BurstLayer):
    """The image that minimizes `½ Σ weights · (camera(image) - frames)² + weight · prior(image - prior_image)`.

    Gradients come from the condition for that minimum, so memory does not grow with `iterations`. They are exact
    once the solver has converged. See `forward` for the call.

    Args:
        scale: Any real number from 1.
        iterations: The most steps of the solver, in each of the forward and backward passes.
        prior: A twice differentiable module or function from an image `(C, sH, sW)`, in the frames' units, to a
            number. By default a `FilterPrior`, which alone sees standardized images and so suits any range.
        weight: The prior's weight to start from. It is learned as `log_weight`, and so stays positive.
        psf: Optics blur beyond the pixel's own area: 0, a Gaussian sigma in frame pixels, a kernel on the
            result's grid, or a `PSF`, which may be learnable.
        camera: A class such as `Polygon`, or a function with its arguments. By default `ShiftedBox` for bursts
            where it is accurate, and `Polygon` for the others.
        oversample: Solve on a grid this many times finer, and average down: 2 is slower, and sharper where noise
            is low. The prior sees the fine image, and its weight is divided by `oversample²`.

    Example:
        >>> import torch, torchsr
        >>> burst = torchsr.simulate.burst(torchsr.simulate.star(96), count=8)
        >>> torchsr.nn.SuperResolution(scale=2)(burst.frames[None], burst.transforms[None]).shape
        torch.Size([1, 1, 32, 32])
    """

    def __init__(
        self,
        scale: float = 2,
        iterations: int = 50,
        *,
        prior: Callable[[Tensor], Tensor] | None = None,
        weight: float = 0.012,
        psf: Any = 0,
        camera: CameraFactory | None = None,
        oversample: int = 1,
    ) -> None:
        prior = FilterPrior() if prior is None else prior
        if isinstance(prior, type) or not callable(prior):
            raise TypeError(f"prior must be a module or a function, such as objectives.Laplacian(), not {prior!r}")
        super().__init__(scale, psf, camera, oversample, standardize=isinstance(prior, FilterPrior))
        self.iterations, self.prior = check_count(iterations, "iterations"), prior
        self.log_weight = nn.Parameter(log_of_weight(weight))

    @property
    def weight(self) -> Tensor:
        """The prior's present weight."""
        return self.log_weight.exp()

    def extra_repr(self) -> str:
        return f"scale={self.scale:g}, iterations={self.iterations}"

    def _reconstruct(
        self, observations: list[Observation], prior_images: Tensor | None, weight: Tensor | None
    ) -> Tensor:
        like = observations[0].rhs
        weight = choose_weight(self.log_weight, weight, like).expand(len(observations)) / self.oversample**2
        images = []
        with full_precision(like):
            for index, observation in enumerate(observations):
                guess = torch.zeros_like(like) if prior_images is None else observation.enter(prior_images[index])
                image = self._solve(observation, guess.detach(), weight[index].detach())
                if torch.is_grad_enabled():
                    image = self._attach(image, observation, guess, weight[index])
                images.append(observation.leave(image))
        return torch.stack(images)

    @torch.no_grad()
    def _solve(self, observation: Observation, guess: Tensor, weight: Tensor) -> Tensor:
        start, prior = observation.first_estimate(), self.prior
        if isinstance(prior, Prior) and prior.quadratic:
            hessian, pull = prior.majorize(start - guess)
            rhs = hessian(guess) if pull is None else hessian(guess) + pull
            return observation.fit(lambda step: weight * hessian(step), weight * rhs, start, self.iterations)

        # Reweighting would be cheaper per step, but nears the minimum too slowly for the gradients to be right.
        first_value, first_slope = observation.misfit(start), observation.normal(start) - observation.rhs
        image = start.clone().requires_grad_()

        def evaluate() -> Tensor:
            # The misfit as a parabola about the start, which needs only the quick normal operator.
            step = image - start
            bend = observation.normal(step.detach())
            change = ((first_slope + bend) * step).sum() - (bend * step.detach()).sum() / 2
            loss = first_value + change + weight * self._penalty(image - guess)
            (image.grad,) = torch.autograd.grad(loss, image)
            return loss.detach()

        # No history of losses is kept: small tensors that outlive large ones fragment the heap.
        BoundedLBFGS([image], max_iter=self.iterations).step(evaluate)
        return image.detach()

    def _attach(self, image: Tensor, observation: Observation, guess: Tensor, weight: Tensor) -> Tensor:
        """`image` with its implicit gradient."""
        departure = image - guess
        learns = departure.requires_grad or self._penalty(departure).requires_grad
        if not departure.requires_grad:
            departure.requires_grad_()
        (pull,) = torch.autograd.grad(self._penalty(departure), departure, create_graph=True)
        # Of the observation, only what the backward pass needs is kept alive.
        normal, strength = observation.normal, weight.detach()

        def hessian(step: Tensor) -> Tensor:
            if not pull.requires_grad:
                return normal(step)
            (bend,) = torch.autograd.grad(pull, departure, step, retain_graph=True, materialize_grads=True)
            return normal(step).addcmul_(bend, strength)

        slope = observation.slope(image) + weight * (pull if learns else pull.detach())
        return implicit_minimizer(image, slope, hessian, iterations=self.iterations)

    def _penalty(self, image: Tensor) -> Tensor:
        value = self.prior(image)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError("prior must return a tensor of one number: sum it, or give a denoiser to nn.Unrolled")
        return value.reshape(())
