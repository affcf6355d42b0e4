"""Gaussian priors, which leave a least-squares problem linear."""

from typing import Any

from torch import Tensor, nn

from torchsr._checks import as_float, as_tensor
from torchsr.objectives.prior import DifferencePrior

SLOPES = (((0, 0, -1), (0, 1, 1)), ((0, 0, -1), (1, 0, 1)))
CURVATURES = tuple(((-dy, -dx, 1), (0, 0, -2), (dy, dx, 1)) for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)))


class Damping(DifferencePrior):
    """`½ ‖x - estimate‖²` (van der Walt and Herbst, eq. 4).

    Args:
        estimate: An image that broadcasts against `x`, and may carry a gradient. If None it is zero, except in
            `reconstruct`, which takes the back-projected frames.
    """

    estimate: Tensor | None

    def __init__(self, estimate: Any = None) -> None:
        super().__init__([((0, 0, 1),)])
        if isinstance(estimate, nn.Parameter):
            self.estimate = estimate
        else:
            held = None if estimate is None else as_float(as_tensor(estimate, "estimate"), "estimate")
            self.register_buffer("estimate", held)

    def target(self, image: Tensor) -> Tensor | None:
        if self.estimate is None:
            return None
        try:
            return self.estimate.to(image).expand_as(image)[None]
        except RuntimeError:
            raise ValueError(
                f"estimate has shape {tuple(self.estimate.shape)}, but must have the image's, {tuple(image.shape)}"
            ) from None


class Laplacian(DifferencePrior):
    """`½ ‖∇²x‖²`, Tikhonov's prior, with the five-point Laplacian and the image's edge repeated."""

    def __init__(self) -> None:
        super().__init__(SLOPES)

    def differences(self, image: Tensor) -> Tensor:
        return -super().adjoint(super().differences(image))[None]

    def adjoint(self, differences: Tensor) -> Tensor:
        return self.differences(differences[0])[0]


class SecondOrder(DifferencePrior):
    """`½ Σ u²` over the second differences `u` of three adjacent pixels in a row, a column or a diagonal.

    This is the quadratic penalty of Rochefort et al. (2006, eq. 15). Their criterion is twice ours in both
    terms, so their `λ` is our weight.
    """

    def __init__(self) -> None:
        super().__init__(CURVATURES)
