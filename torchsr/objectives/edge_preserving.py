"""Priors that grow only linearly in large differences, and so keep edges."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsr.objectives._constants import Positive
from torchsr.objectives.prior import Clique, DifferencePrior
from torchsr.objectives.quadratic import CURVATURES, SLOPES

# The default smoothing, as a share of the image's root-mean-square difference.
_SMOOTHING_SHARE = 0.05
_ONE_IMAGE = (0, -3, -2, -1)


class Hyperbolic(DifferencePrior):
    """`Σ s (√(s² + u²) - s)` over the second differences `u` of `SecondOrder`, which it nears for large `s`.

    This is half the `ψ` of Rochefort et al. (2006, eq. 15), as `L2` is half their data term: their `λ` is our weight.

    Args:
        threshold: `s`, in the image's units. A tensor broadcasts against the image.
        learnable: Make it a parameter.
    """

    quadratic = False

    def __init__(self, threshold: float | Tensor, *, learnable: bool = False) -> None:
        super().__init__(CURVATURES)
        self._threshold = Positive(threshold, "threshold", learnable=learnable)

    @property
    def threshold(self) -> Tensor:
        return self._threshold()

    def penalty(self, deviations: Tensor) -> Tensor:
        squares = deviations.square()
        # In this form small differences do not cancel.
        return squares / ((1 + squares / self._threshold(deviations).square()).sqrt() + 1)

    def reweight(self, deviations: Tensor) -> Tensor:
        return (1 + (deviations / self._threshold(deviations)).square()).rsqrt()


class _SmoothedNorm(DifferencePrior):
    """`Σ share · √(|d|² + ε²)`.

    Without a given `ε`, `ε²` is a fixed share of the mean of `|d|²` in each image. That is part of the function and
    of its gradient, so the prior stays one convex function, has no state, and scales with the image.
    """

    quadratic = False

    def __init__(self, cliques: Sequence[Clique], smoothing: float | Tensor | None, learnable: bool) -> None:
        super().__init__(cliques)
        if smoothing is None and learnable:
            raise ValueError("a learnable smoothing needs a first value: pass smoothing=")
        self._smoothing = None if smoothing is None else Positive(smoothing, "smoothing", learnable=learnable)

    @property
    def smoothing(self) -> Tensor | None:
        return None if self._smoothing is None else self._smoothing()

    def penalty(self, deviations: Tensor) -> Tensor:
        squares = self._squares(deviations)
        floor = self._floor(squares)
        lengths = (squares + floor).sqrt()
        if self._smoothing is None:
            return lengths * (self._shares(squares) * (squares.sum(_ONE_IMAGE, keepdim=True) > 0))
        return squares / (lengths + floor.sqrt()) * self._shares(squares)

    def reweight(self, deviations: Tensor) -> Tensor:
        squares = self._squares(deviations)
        weights = (squares + self._floor(squares)).rsqrt() * self._shares(squares)
        if self._smoothing is None:
            return weights + _SMOOTHING_SHARE**2 * weights.mean(_ONE_IMAGE, keepdim=True)
        return weights

    def _floor(self, squares: Tensor) -> Tensor:
        """`ε²`. A flat image has no scale of its own, and any will do."""
        if self._smoothing is not None:
            return self._smoothing(squares).square()
        floor = _SMOOTHING_SHARE**2 * squares.mean(_ONE_IMAGE, keepdim=True)
        return torch.where(floor > 0, floor, 1)

    def _squares(self, deviations: Tensor) -> Tensor:
        return deviations.square()

    def _shares(self, like: Tensor) -> Tensor | float:
        return 1.0


class TotalVariation(_SmoothedNorm):
    """`Σ (√(|∇x|² + ε²) - ε)` over pixels, the length taken over both axes and all channels.

    Args:
        smoothing: `ε`, in the image's units. By default it is 5% of each image's root-mean-square slope, and is
            not subtracted.
        learnable: Make it a parameter.
    """

    def __init__(self, smoothing: float | Tensor | None = None, *, learnable: bool = False) -> None:
        super().__init__(SLOPES, smoothing, learnable)

    def _squares(self, deviations: Tensor) -> Tensor:
        return deviations.square().sum(0, keepdim=True).sum(-3, keepdim=True)


class BilateralTV(_SmoothedNorm):
    """`Σ decay^(|l| + |m|) · |x - x shifted by (l, m)|`, each pair of pixels counted once (Farsiu et al., 2004).

    Args:
        radius: The largest `|l|` and `|m|`, in image pixels.
        decay: Usually between 0.5 and 0.8.
        smoothing: Rounds off the absolute value, as in `TotalVariation`.
        learnable: Make `decay`, and `smoothing` if it is given, parameters.
    """

    def __init__(
        self,
        radius: int = 2,
        decay: float | Tensor = 0.7,
        *,
        smoothing: float | Tensor | None = None,
        learnable: bool = False,
    ) -> None:
        if isinstance(radius, bool) or not isinstance(radius, int) or radius < 1:
            raise ValueError(f"radius must be a whole number of pixels from 1, not {radius!r}")
        shifts = [(dy, dx) for dy in range(radius + 1) for dx in range(-radius, radius + 1) if (dy, dx) > (0, 0)]
        cliques = [((0, 0, -1), (dy, dx, 1)) for dy, dx in shifts]
        super().__init__(cliques, smoothing, learnable and smoothing is not None)
        self.radius = radius
        self._distances = [dy + abs(dx) for dy, dx in shifts]
        self._decay = Positive(decay, "decay", learnable=learnable)

    @property
    def decay(self) -> Tensor:
        return self._decay()

    def _shares(self, like: Tensor) -> Tensor:
        return self._decay(like) ** like.new_tensor(self._distances).reshape(-1, *[1] * (like.ndim - 1))
