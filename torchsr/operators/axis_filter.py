"""Filters along one axis that are given as a matrix, such as the inverse filters of splines."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class AxisFilter:
    """`matrix` `(after, before)` applied along `axis`, -1 or -2, of planes `(N, *shape)`."""

    matrix: Tensor
    axis: int
    shape: tuple[int, ...]

    def apply(self, planes: Tensor) -> Tensor:
        return self._multiply(self.matrix, planes)

    def transpose(self, planes: Tensor) -> Tensor:
        return self._multiply(self.matrix.T, planes)

    def to_sparse(self) -> Tensor:
        """The COO matrix for one flat plane, less the entries that are below rounding error."""
        rows, columns = (self.matrix.abs() > 64 * torch.finfo(self.matrix.dtype).eps).nonzero().T
        counts = math.prod(self.shape[: self.axis]), math.prod(self.shape[self.axis :][1:])
        outer, inner = (torch.arange(count, device=rows.device) for count in counts)
        indices = [
            (outer[:, None, None] * side + index[:, None]) * len(inner) + inner
            for index, side in zip((rows, columns), self.matrix.shape, strict=True)
        ]
        height, width = (side * math.prod(counts) for side in self.matrix.shape)
        return sparse_matrix(indices[0], indices[1], self.matrix[rows, columns][:, None], (height, width))

    def _multiply(self, matrix: Tensor, planes: Tensor) -> Tensor:
        with torch.autocast(planes.device.type, enabled=False):
            return planes @ matrix.T if self.axis == -1 else matrix @ planes


def sparse_matrix(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A COO matrix from entries that broadcast together; those in the same place add up."""
    rows, columns, values = (part.flatten() for part in torch.broadcast_tensors(rows, columns, values))
    indices = torch.stack([rows, columns])
    return torch.sparse_coo_tensor(indices, values, shape, device=values.device, check_invariants=False).coalesce()


def sparse_product(first: Tensor, others: Iterable[Tensor]) -> Tensor:
    """The product of COO matrices, from left to right."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        for other in others:
            first = first @ other
    return first.coalesce()
