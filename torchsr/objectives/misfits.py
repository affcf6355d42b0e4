"""Data terms: how far predicted frames lie from recorded ones."""

import torch
from torch import Tensor, nn

from torchsr._checks import working_dtype
from torchsr.objectives._constants import Positive

# Reweighting treats residuals below this share of their mean size as if they had that size.
_L1_FLOOR = 0.05


class Misfit(nn.Module):
    """`Σ w · penalty(prediction - frames)`. A subclass gives `penalty`, and `reweight` for reweighted least squares.

    Attributes:
        quadratic: Whether `reweight` is the same for every residual.
    """

    quadratic = False

    def forward(self, prediction: Tensor, frames: Tensor, weights: Tensor | None = None) -> Tensor:
        """The sum over all axes, in float32 or better.

        Args:
            prediction: `(..., K, C, H, W)`.
            frames: The same shape. What lies under a zero weight, even NaN, has no effect.
            weights: Bool or float; see `align_weights`.
        """
        if prediction.shape[-4:] != frames.shape[-4:]:
            raise ValueError(
                f"the prediction has shape {tuple(prediction.shape)} and the frames {tuple(frames.shape)}: "
                "they must agree"
            )
        residual = prediction.to(working_dtype(prediction.dtype)) - frames
        if weights is None:
            return self.penalty(residual).sum()
        weights = align_weights(weights, residual.shape).to(residual.device)
        counts = weights != 0
        if weights.requires_grad:
            # A weight of zero still has a gradient.
            counts = counts | residual.isfinite()
        penalties = self.penalty(torch.where(counts, residual, 0))
        return (penalties * weights.to(penalties.dtype)).sum()

    def penalty(self, residual: Tensor) -> Tensor:
        """The cost of each residual."""
        raise NotImplementedError

    def reweight(self, residual: Tensor) -> Tensor:
        """`penalty'(r) / r`: the weights `v` for which `½ Σ v r²`, plus a constant, touches this term from above."""
        raise NotImplementedError


class L2(Misfit):
    """`½ Σ w r²`, for Gaussian noise."""

    quadratic = True

    def penalty(self, residual: Tensor) -> Tensor:
        return residual.square() / 2

    def reweight(self, residual: Tensor) -> Tensor:
        return torch.ones_like(residual)


class L1(Misfit):
    """`Σ w |r|`, which outliers barely move."""

    def penalty(self, residual: Tensor) -> Tensor:
        return residual.abs()

    def reweight(self, residual: Tensor) -> Tensor:
        size = residual.abs()
        burst = tuple(range(-min(size.ndim, 4), 0))
        # Pixels that do not count come as zeros.
        typical = size.sum(burst, keepdim=True) / (size > 0).sum(burst, keepdim=True).clamp(min=1)
        return 1 / torch.maximum(size, torch.where(typical > 0, _L1_FLOOR * typical, 1))


class Huber(Misfit):
    """`Σ w ρ(r)`, where `ρ` is `½ r²` up to `threshold` and `threshold · (|r| - threshold / 2)` beyond.

    Args:
        threshold: In the frames' units; one to two times the noise is usual. A tensor broadcasts against the frames.
        learnable: Make it a parameter.
    """

    def __init__(self, threshold: float | Tensor, *, learnable: bool = False) -> None:
        super().__init__()
        self._threshold = Positive(threshold, "threshold", learnable=learnable)

    @property
    def threshold(self) -> Tensor:
        return self._threshold()

    def penalty(self, residual: Tensor) -> Tensor:
        threshold = self._threshold(residual)
        clipped = residual.clamp(-threshold, threshold)
        return clipped * (residual - clipped / 2)

    def reweight(self, residual: Tensor) -> Tensor:
        threshold = self._threshold(residual)
        return threshold / torch.maximum(residual.abs(), threshold)


def align_weights(weights: Tensor, shape: torch.Size) -> Tensor:
    """Pixel weights as a view that broadcasts against frames of `shape`, `(..., K, C, H, W)`.

    They come as `(..., K, H, W)`, like `camera.valid`, or with a channel axis. Weights with fewer axes than the
    frames are read as having no channel axis wherever that fits.
    """
    readings = [weights]
    if 3 <= weights.ndim < len(shape):
        per_frame = weights.shape[-3] == shape[-4]
        readings.insert(0 if per_frame else 1, weights.unsqueeze(-3))
    for reading in readings:
        sides = zip(reversed(reading.shape), reversed(shape), strict=False)
        if reading.ndim <= len(shape) and all(side in (1, wanted) for side, wanted in sides):
            return reading
    raise ValueError(
        f"weights of shape {tuple(weights.shape)} do not fit frames of shape {tuple(shape)}: "
        "give (..., K, H, W) or (..., K, C, H, W)"
    )
