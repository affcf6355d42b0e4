"""What every linear operator offers."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn


class Operator(nn.Module):
    """A map that is linear in an image `(..., C, H, W)`.

    A subclass needs only `forward`: the adjoint comes from autograd unless it supplies a faster one.

    Args:
        image_shape: `(H, W)` of the images that it takes. If None, the first call tells it.
    """

    def __init__(self, image_shape: Sequence[int] | None = None) -> None:
        super().__init__()
        self.image_shape = None if image_shape is None else (int(image_shape[0]), int(image_shape[1]))

    def adjoint(self, frames: Tensor) -> Tensor:
        """The exact transpose, `Aᵀ frames`."""
        raise NotImplementedError

    def normal(self, weights: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """The function `image -> Aᵀ W A image` at the present motion and blur, for use in a solver's loop.

        Args:
            weights: The diagonal of `W`, which broadcasts against the operator's output.
        """

        @torch.no_grad()
        def apply(image: Tensor) -> Tensor:
            frames = self(image)
            return self.adjoint(frames if weights is None else frames * weights)

        return apply

    def backproject(self, frames: Tensor) -> Tensor:
        """A first estimate: each image pixel is the weighted mean of the frame pixels that see it."""
        total = self.adjoint(frames).detach()
        coverage = self.adjoint(torch.ones_like(frames)).detach()
        seen = coverage > 1e-3 * coverage.mean((-2, -1), keepdim=True)
        mean = total.sum((-2, -1), keepdim=True) / coverage.sum((-2, -1), keepdim=True)
        return torch.where(seen, total / coverage, mean.nan_to_num())
