"""The nearest samples to each of many points, and weighted sums of their values."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsr.fusion.samples import Samples

# Keeps each step's temporaries near the size of the processor's cache.
_WEIGHTS_PER_CHUNK = 1 << 16


def nearest_neighbors(points: Tensor, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` nearest of `points` `(N, 2)` to each of `queries` `(..., 2)`, or all `N` if they are fewer.

    Returns:
        Their distances and their indices, both `(..., min(count, N))`, nearest first.
    """
    from scipy.spatial import KDTree

    # Splitting at midpoints builds several times faster than at medians, and samples are evenly spread.
    tree = KDTree(points.detach().cpu().numpy(), balanced_tree=False, compact_nodes=False)
    ranks = list(range(1, min(count, len(points)) + 1))
    distances, indices = tree.query(queries.detach().cpu().numpy(), ranks, workers=torch.get_num_threads())
    return torch.from_numpy(distances).to(points.device), torch.from_numpy(indices).to(points.device)


def weigh_neighbors(samples: Samples, targets: Tensor, count: int, weigh: Callable[[Tensor], Tensor]) -> Tensor:
    """A weighted sum `(C, ...)` of the `count` samples nearest to each of `targets` `(..., 2)`.

    `weigh` takes the neighbors' offsets from their targets, `(M, count, 2)` float64, to weights `(M, count)`.
    """
    flat = targets.reshape(-1, 2)
    _, indices = nearest_neighbors(samples.points, flat, count)
    step = max(1, _WEIGHTS_PER_CHUNK // indices.shape[1])
    weights = [
        weigh(samples.points[chosen] - centers[:, None]).to(samples.frames.dtype)
        for chosen, centers in zip(indices.split(step), flat.split(step), strict=True)
    ]
    return (samples.values[:, indices] * torch.cat(weights)).sum(-1).unflatten(1, targets.shape[:-1])
