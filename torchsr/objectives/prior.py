"""What priors share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchsr._checks import working_dtype

Clique = Sequence[tuple[int, int, float]]
"""A linear difference, as `(down, across, coefficient)` for each of its pixels."""


class Prior(nn.Module):
    """A penalty on an image `(..., C, H, W)`, summed over all axes.

    A subclass needs only `forward`. With `majorize` it can also be solved by reweighted least squares.

    Attributes:
        quadratic: Whether `majorize` is the prior itself, whatever the image.
    """

    quadratic = False

    def forward(self, image: Tensor) -> Tensor:
        raise NotImplementedError

    def majorize(self, image: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor | None]:
        """The quadratic `½ xᵀHx - bᵀx` that, plus a constant, lies above the prior and touches it at `image`.

        Returns:
            The function `x -> Hx`, and `b`, or None if that is zero.
        """
        raise NotImplementedError


class DifferencePrior(Prior):
    """A penalty on the linear differences `Dx - target`; unless a subclass says otherwise, `½ ‖Dx - target‖²`.

    A subclass names its cliques, and overrides `penalty` and `reweight` if it is not quadratic.

    Args:
        cliques: The differences, each taken wherever it lies wholly inside the image.
    """

    quadratic = True

    def __init__(self, cliques: Sequence[Clique]) -> None:
        super().__init__()
        self.cliques = tuple(_anchor(clique) for clique in cliques)

    def forward(self, image: Tensor) -> Tensor:
        return self.penalty(self._deviations(image.to(working_dtype(image.dtype)))).sum()

    def majorize(self, image: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor | None]:
        weights = None if self.quadratic else self.reweight(self._deviations(image))

        def pull(differences: Tensor) -> Tensor:
            return self.adjoint(differences if weights is None else differences * weights)

        target = self.target(image)
        return lambda x: pull(self.differences(x)), None if target is None else pull(target)

    def differences(self, image: Tensor) -> Tensor:
        """`Dx`, `(cliques, ..., C, H, W)`: each difference at its clique's top left, and 0 where there is none."""
        if image.ndim < 3:
            raise ValueError(f"image must have shape (..., C, H, W), not {tuple(image.shape)}")
        planes = []
        for clique in self.cliques:
            (first, factor), *others = _windows(clique, image)
            total = first * factor
            for window, factor in others:
                total.add_(window, alpha=factor)
            planes.append(F.pad(total, (0, image.shape[-1] - total.shape[-1], 0, image.shape[-2] - total.shape[-2])))
        return torch.stack(planes)

    def adjoint(self, differences: Tensor) -> Tensor:
        """The exact transpose of `differences`."""
        image = differences.new_zeros(differences.shape[1:])
        for clique, plane in zip(self.cliques, differences, strict=True):
            height, width = _places(clique, image)
            for down, across, factor in clique:
                image[..., down : down + height, across : across + width].add_(
                    plane[..., :height, :width], alpha=factor
                )
        return image

    def target(self, image: Tensor) -> Tensor | None:
        """What the differences of such an image are drawn toward, in their shape, or None for zero."""
        return None

    def penalty(self, deviations: Tensor) -> Tensor:
        """Costs whose sum is the prior, from `Dx - target`."""
        return deviations.square() / 2

    def reweight(self, deviations: Tensor) -> Tensor:
        """Weights `v`, which broadcast against `deviations`, for which `½ Σ v d²` majorizes the penalty."""
        return deviations.new_ones(())

    def _deviations(self, image: Tensor) -> Tensor:
        differences, target = self.differences(image), self.target(image)
        return differences if target is None else differences - target


def _anchor(clique: Clique) -> Clique:
    """The same clique with offsets from its top left."""
    top, left = min(tap[0] for tap in clique), min(tap[1] for tap in clique)
    return tuple((down - top, across - left, factor) for down, across, factor in clique)


def _places(clique: Clique, image: Tensor) -> tuple[int, int]:
    """In how many rows and columns the clique fits."""
    height, width = (max(image.shape[axis - 2] - int(max(tap[axis] for tap in clique)), 0) for axis in (0, 1))
    return height, width


def _windows(clique: Clique, image: Tensor) -> list[tuple[Tensor, float]]:
    height, width = _places(clique, image)
    return [(image[..., down : down + height, across : across + width], factor) for down, across, factor in clique]
