"""What every method returns, and its reduction to the simplest motion that the data supports."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsr.geometry import MOTION_MODELS, Homography, Motion, MotionEquations, centering_matrix

# A simpler model is refused when its misfit per dropped parameter, in variances, exceeds the first on
# average or the second in any frame. Pure chance would give 1.
_MEAN_MISFIT, _WORST_MISFIT = 4.0, 25.0


@dataclass(frozen=True)
class Alignment:
    """Estimated motion.

    Attributes:
        transforms: `(K, 3, 3)` float64.
        precision: `(K, 8, 8)`, the inverse covariance of steps of `Homography.increments` from there.
    """

    transforms: Tensor
    precision: Tensor


def simplest_model(alignment: Alignment, shape: Sequence[int]) -> type[Motion]:
    """The first model that explains all of these homographies to within their errors."""
    for model in MOTION_MODELS.values():
        if model is Homography:
            break
        offsets = _offsets(restrict(alignment, model, shape), alignment.transforms, shape)
        misfit = (offsets.mT @ alignment.precision @ offsets) / (8 - len(model.generators("cpu")))
        if not len(misfit) or (misfit.mean() < _MEAN_MISFIT and misfit.max() < _WORST_MISFIT):
            break
    return model


def restrict(alignment: Alignment, model: type[Motion], shape: Sequence[int]) -> Tensor:
    """The most likely transforms within `model`, `(K, 3, 3)`."""
    nearest = model.nearest(alignment.transforms, shape)
    pull = alignment.precision @ _offsets(nearest, alignment.transforms, shape)
    return nearest @ model.increments(MotionEquations(alignment.precision, pull[..., 0]).solve(model), shape)


def _offsets(origins: Tensor, ends: Tensor, shape: Sequence[int]) -> Tensor:
    """The steps `(K, 8, 1)` that lead from one set of transforms to another, to first order."""
    centering = centering_matrix(shape, device=ends.device)
    change = centering @ torch.linalg.solve_ex(origins, ends)[0] @ torch.linalg.inv(centering)
    change = change / change[:, 2:, 2:] - torch.eye(3, dtype=ends.dtype, device=ends.device)
    generators = Homography.generators(ends.device).flatten(1)
    return (change.flatten(1) @ generators.T / generators.square().sum(1) / centering[0, 0])[..., None]
