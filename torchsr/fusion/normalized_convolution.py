"""Adaptive normalized convolution (Pham, van Vliet and Schutte, 2006)."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchsr.fusion.neighbors import nearest_neighbors
from torchsr.fusion.samples import Samples
from torchsr.geometry.structure import structure_tensor

_NEIGHBORS, _PIXELS_PER_CHUNK = 20, 1 << 13
_MOST_STRETCH = 2.0
# Holds the plane's slopes toward zero where the samples, all on a line or in one place, do not fix them.
_RIDGE = 0.02


def normalized_convolution(samples: Samples, *, width: float = 0.7, adaptive: bool = True) -> Tensor:
    """Fit a plane at each output pixel, weighting the samples by a Gaussian that adapts to density and to edges.

    Args:
        samples: The burst.
        width: The Gaussian's sigma, as a multiple of the local spacing of the samples.
        adaptive: Fit again with the Gaussian stretched along the first fit's edges. That shape carries no gradient.
    """
    if not isinstance(width, Real) or not 0 < float(width) < math.inf:
        raise ValueError(f"width must be a positive number, such as 0.7, not {width!r}")
    targets = samples.targets.flatten(0, 1)
    count = min(max(_NEIGHBORS, len(samples.frames)), 64)
    distances, indices = nearest_neighbors(samples.points, targets, count)
    spacing = distances[:, -1] * math.sqrt(math.pi / distances.shape[1])
    # The second term keeps the nearest samples in reach across a hole.
    sigma = torch.hypot(width * spacing, distances[:, 0] / 2).clamp(min=1e-3).to(samples.frames.dtype)
    round_shape = sigma.new_tensor([1, 0, 1]).expand(len(targets), 3)
    image = _fit_planes(samples, indices, sigma, round_shape)
    if not adaptive or min(samples.output_shape) < 2:
        return image
    scale = samples.output_shape[0] / samples.frame_shape[0]
    return _fit_planes(samples, indices, sigma, _edge_shapes(image.detach(), scale))


def _fit_planes(samples: Samples, indices: Tensor, sigma: Tensor, shapes: Tensor) -> Tensor:
    """`shapes` holds each Gaussian's inverse covariance over `sigma²`, as `(xx, xy, yy)`."""
    parts = []
    chunks = (part.split(_PIXELS_PER_CHUNK) for part in (samples.targets.flatten(0, 1), indices, sigma, shapes))
    for centers, chosen, size, shape in zip(*chunks, strict=True):
        x, y = ((samples.points[chosen] - centers[:, None]).to(size.dtype) / size[:, None, None]).unbind(2)
        xx, xy, yy = shape[..., None].unbind(1)
        weights = torch.softmax(-(xx * x * x + 2 * xy * x * y + yy * y * y) / 2, 1)
        mean_x, mean_y = ((weights * axis).sum(1, keepdim=True) for axis in (x, y))
        x, y = x - mean_x, y - mean_y
        a, b, c = ((weights * product).sum(1, keepdim=True) for product in (x * x + _RIDGE, x * y, y * y + _RIDGE))
        # The value at the samples' centroid, carried along the fitted slopes to the pixel, but never far.
        reach = 1 / torch.hypot(mean_x, mean_y).clamp(min=1) ** 2
        lever = (x * (c * mean_x - b * mean_y) + y * (a * mean_y - b * mean_x)) * reach / (a * c - b * b)
        parts.append((samples.values[:, chosen] * (weights * (1 - lever))).sum(-1))
    return torch.cat(parts, 1).unflatten(1, samples.output_shape)


def _edge_shapes(image: Tensor, scale: float) -> Tensor:
    """Gaussians of unit area, longer along an edge the more its gradients agree in direction, `(sH * sW, 3)`."""
    cells = structure_tensor(image / image.abs().max().clamp(min=1e-30), scale / 2)
    xx, xy, yy = torch.nn.functional.interpolate(cells[None], image.shape[1:], mode="bilinear")[0].flatten(1)
    mean, spread = (xx + yy) / 2, torch.hypot((xx - yy) / 2, xy)
    stretch = _MOST_STRETCH ** (spread / (mean + 0.05 * mean.mean() + 1e-10))
    level, tilt = (stretch + 1 / stretch) / 2, (stretch - 1 / stretch) / (2 * spread + 1e-20)
    return torch.stack([level + tilt * (xx - yy) / 2, tilt * xy, level - tilt * (xx - yy) / 2], 1)
