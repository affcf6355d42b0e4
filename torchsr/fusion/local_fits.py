"""The nearest sample, and constants and polynomials fitted to the nearest ones (Gilman, 4.3.1).

Gilman's radii are for four frames. Here a radius holds as many samples as his do, so that it suits any number
of frames and reaches across holes.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchsr.fusion.neighbors import weigh_neighbors
from torchsr.fusion.samples import Samples

_SHEPARD_SAMPLES, _POLYNOMIAL_SAMPLES = 20, 50
# Distances, in frame pixels, that differ by less than this are equal.
_HAIR = 1e-6
# A fit whose weights' sizes sum to more than this is extrapolating.
_MOST_GAIN = 5.0


def nearest(samples: Samples) -> Tensor:
    """The nearest sample, or the mean of up to four equally near, since choosing one would move the image."""
    return weigh_neighbors(samples, samples.targets, 4, _nearest_weights)


def inverse_distance(samples: Samples) -> Tensor:
    """The modified Shepard method: a mean with weights `((R - d) / (R d))²` (eq. 4.8)."""
    return weigh_neighbors(samples, samples.targets, _SHEPARD_SAMPLES, _shepard_weights)


def polynomial(samples: Samples, *, degree: int = 2) -> Tensor:
    """Fit a polynomial of `degree` 2 or 3 around each pixel, with weights `cos²(πd / 2R) / d²` (eq. 4.12 and 4.13)."""
    if degree not in (2, 3):
        raise ValueError(f"degree must be 2 or 3, not {degree!r}")
    weigh = partial(_polynomial_weights, degree=int(degree))
    return weigh_neighbors(samples, samples.targets, _POLYNOMIAL_SAMPLES, weigh)


def _nearest_weights(offsets: Tensor) -> Tensor:
    distances = offsets.norm(dim=-1)
    return _normalized((distances <= distances[:, :1] + _HAIR).to(offsets.dtype))


def _shepard_weights(offsets: Tensor) -> Tensor:
    distances = offsets.norm(dim=-1).clamp(min=_HAIR)
    return _normalized((1 / distances - 1 / (distances[:, -1:] + _HAIR)).square())


def _polynomial_weights(offsets: Tensor, degree: int) -> Tensor:
    scaled = offsets / (offsets[:, -1:].norm(dim=-1, keepdim=True) + _HAIR)
    distances, (x, y) = scaled.norm(dim=-1).clamp(min=1e-3), scaled.unbind(-1)
    closeness = _normalized((torch.cos(distances * math.pi / 2) / distances).square())
    terms = torch.stack([x ** (total - n) * y**n for total in range(degree + 1) for n in range(total + 1)], 1)
    weighted = terms * closeness[:, None]
    moments = weighted @ terms.mT
    # Terms that the samples leave open go to zero.
    moments.diagonal(dim1=1, dim2=2)[:, 1:] += 1e-12
    constant = torch.zeros_like(moments[..., :1])
    constant[:, 0] = 1
    weights = _normalized((torch.linalg.solve(moments, constant).mT @ weighted)[:, 0])
    return weights.where(weights.abs().sum(1, keepdim=True) <= _MOST_GAIN, closeness)


def _normalized(weights: Tensor) -> Tensor:
    return weights / weights.sum(1, keepdim=True)
