"""The Delaunay triangulation of the samples, closed by a rim so that it always covers the output."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr.fusion.samples import Samples

# How far outside the reference frame the rim runs, in frame pixels: beyond every kept sample.
RIM = 5
# Samples that share a square of this side, in frame pixels, become one vertex.
_COINCIDENT = 1e-3


@dataclass(frozen=True)
class Mesh:
    """Triangles over the reference frame and `RIM` pixels around it.

    Attributes:
        vertices: `(V, 2)` float64: the distinct samples, the rim, and last the four corners of the hull.
        values: `(C, V)` float64, in the graph of the frames.
        triangles: `(T, 3)` int32 vertices, in the order that gives a positive area.
        neighbors: `(T, 3)` int32, the triangle opposite each vertex, or -1 on the hull.
        locator: SciPy's triangulation.
    """

    vertices: Tensor
    values: Tensor
    triangles: Tensor
    neighbors: Tensor
    locator: Any

    def locate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The triangle `(M,)` that holds each of `points` `(M, 2)`, and its barycentric coordinates `(M, 3)`."""
        found = torch.from_numpy(self.locator.find_simplex(points.cpu().numpy(), tol=1e-9)).to(points.device)
        return found, barycentric(self.vertices[self.triangles[found]], points)

    def inner_edges(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each edge between two triangles: its start, its end, the triangle that runs that way, and the other."""
        own = torch.arange(len(self.triangles), dtype=torch.int32, device=self.triangles.device)[:, None]
        once = self.neighbors > own
        start, end = (self.triangles.roll(-step, 1)[once] for step in (1, 2))
        return start, end, own.expand(-1, 3)[once], self.neighbors[once]


def triangulate(samples: Samples) -> Mesh:
    """Triangulate any samples, even one, or a row.

    Coincident samples are averaged. Each vertex of the rim has the value of the nearest sample, so the surface
    levels off beyond the samples' hull; holes are spanned by long triangles.
    """
    from scipy.spatial import Delaunay, KDTree

    points, values = _merge_coincident(samples.points, samples.values.double())
    inner, rim = points.cpu().numpy(), _rim(*samples.frame_shape)
    nearest = KDTree(inner, balanced_tree=False, compact_nodes=False).query(rim)[1]
    locator = Delaunay(np.concatenate([inner, rim]))
    vertices, triangles, neighbors, sources = (
        torch.from_numpy(array).to(points.device)
        for array in (locator.points, locator.simplices, locator.neighbors, nearest)
    )
    return Mesh(vertices, torch.cat([values, values[:, sources]], 1), triangles, neighbors, locator)


def barycentric(corners: Tensor, points: Tensor) -> Tensor:
    """The weights `(..., 3)` of `corners` `(..., 3, 2)` that give `points` `(..., 2)`."""
    x, y = (corners - points[..., None, :]).unbind(-1)
    areas = x.roll(-1, -1) * y.roll(-2, -1) - x.roll(-2, -1) * y.roll(-1, -1)
    return areas / areas.sum(-1, keepdim=True)


def _merge_coincident(points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    # The odd offset keeps round coordinates off the squares' borders.
    x, y = ((points + RIM) / _COINCIDENT + 0.382).long().unbind(1)
    _, groups, counts = torch.unique(y * (x.max() + 1) + x, return_inverse=True, return_counts=True)
    merged = points.new_zeros(len(counts), 2).index_add_(0, groups, points) / counts[:, None]
    return merged, values.new_zeros(len(values), len(counts)).index_add(1, groups, values) / counts


def _rim(height: int, width: int) -> np.ndarray:
    """A rectangle of points a pixel apart, then four corners outside it, so that the hull has no slivers."""
    x, y = (np.r_[-RIM - 0.5, np.arange(-RIM + 1, size + RIM - 1), size + RIM - 0.5] for size in (width, height))
    ends = [0, -1]
    grids = ((x, y[ends]), (x[ends], y[1:-1]), (x[ends] + np.array([-2, 2]), y[ends] + np.array([-2, 2])))
    return np.concatenate([np.stack(np.meshgrid(*grid), -1).reshape(-1, 2) for grid in grids])
