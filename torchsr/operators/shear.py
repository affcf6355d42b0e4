"""One pass of a separable warp: lines stretched and shifted by least squares on B-splines (Rochefort, III-B)."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from torchsr.operators.axis_filter import sparse_matrix
from torchsr.operators.sampling import Footprints, SamplingMatrix

# B-splines of degree 1, 3 and 7 at 0, 1, 2 and 3.
_SPLINE_AT_INTEGERS = {1: (1,), 3: (4 / 6, 1 / 6), 7: (2416 / 5040, 1191 / 5040, 120 / 5040, 1 / 5040)}


def tap_count(stretch: float, order: int) -> int:
    """How many source samples one result draws on, where it spans `stretch` of them."""
    return math.ceil((order + 1) * (1 + stretch) - 1e-9)


class Shear:
    """The inner products of a stretched spline with the B-splines of a new grid: the sum in equation 14.

    Args:
        positions: `(K, h, w)` float64, where each result lies along `axis` of the source. Along the other axis
            it keeps its index.
        stretch: `(K,)` float64, source samples per result.
        axis: -1 or -2.
        source_shape: `(K, H, W)`, or `(1, H, W)` if all frames share it. A window that would leave the source
            stops at its end.
        order: The splines' degree.
        dtype: The type of the planes.
    """

    def __init__(
        self,
        positions: Tensor,
        stretch: Tensor,
        axis: int,
        source_shape: tuple[int, int, int],
        order: int,
        dtype: torch.dtype,
    ) -> None:
        self.shape, self.source_shape = positions.shape, source_shape
        count, height, width = source_shape
        taps, stretch = tap_count(float(stretch.detach().max()), order), stretch[:, None, None]
        start = (positions - ((order + 1) * (1 + stretch) / 2 - 1)).clamp(0, source_shape[axis] - taps)
        first = start.detach().floor()
        self._weights = _bikernel(start - first, stretch, taps, order, dtype).flatten(1)

        self._stride, across = (1, width) if axis == -1 else (width, 1)
        frames, lines, steps = (torch.arange(n, device=first.device) for n in (count, self.shape[-3 - axis], taps))
        origins = frames[:, None, None] * (height * width) + (lines * across).unsqueeze(axis)
        self._first = origins.add(first.long(), alpha=self._stride).flatten()
        self._offsets = steps[:, None] * self._stride
        self._sampling: SamplingMatrix | None = None

    def apply(self, planes: Tensor) -> Tensor:
        """`(N, *source_shape)` to `(N, K, h, w)`."""
        planes = planes.flatten(1)
        if self._sampling is not None:
            return self._sampling.multiply(planes, self._sampling.points).unflatten(1, self.shape)
        seen = planes.gather(1, self._indices(len(planes))).unflatten(1, self._weights.shape)
        return (seen * self._weights).sum(1).unflatten(1, self.shape)

    def transpose(self, planes: Tensor) -> Tensor:
        """The transpose of `apply`."""
        planes = planes.flatten(1)
        if self._sampling is not None:
            total = self._sampling.multiply(planes, self._sampling.points, transposed=True)
        else:
            total = planes.new_zeros(len(planes), math.prod(self.source_shape))
            total.scatter_add_(1, self._indices(len(planes)), (planes[:, None] * self._weights).flatten(1))
        return total.unflatten(1, self.source_shape)

    def to_sparse(self) -> Tensor:
        """The COO matrix for one flat plane."""
        rows = torch.arange(len(self._first), device=self._first.device)
        return sparse_matrix(
            rows, self._first + self._offsets, self._weights, (len(rows), math.prod(self.source_shape))
        )

    def freeze(self, needed: Tensor | None) -> Tensor:
        """Store the weights as a sparse matrix, which is quicker to apply but has no gradient in the positions.

        Args:
            needed: `(K, h, w)` bool; the other results become 0. None keeps all.

        Returns:
            Which samples of the source are read.
        """
        weights = self._weights if needed is None else self._weights * needed.flatten()

        def look_up(rows: Tensor, dtype: torch.dtype) -> Footprints:
            first = self._first[rows]
            return Footprints(first // self._stride, first % self._stride, weights[:, None, rows])

        size, rows = math.prod(self.source_shape), torch.arange(len(self._first), device=weights.device)
        self._sampling = SamplingMatrix(look_up, rows, (size // self._stride, self._stride), weights.dtype)
        read = rows.new_zeros(size, dtype=torch.bool).index_fill_(0, self._sampling.matrix.col_indices().long(), True)
        return read.reshape(self.source_shape)

    def _indices(self, count: int) -> Tensor:
        return (self._first + self._offsets).flatten().expand(count, -1)


@lru_cache(maxsize=16)
def spline_filter(size: int, times: int, over: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix `(size, size)` of the filter `β^times / β^over`, on a line mirrored at its ends."""
    with torch.inference_mode(False):
        angles = torch.arange(size + 1, dtype=torch.float64, device=device) * (math.pi / size)
        above, below = (
            sum((2 if lag else 1) * value * (lag * angles).cos() for lag, value in enumerate(_SPLINE_AT_INTEGERS[n]))
            for n in (times, over)
        )
        response = torch.fft.irfft(above / below)
        response = torch.where(response.abs() > 4 * torch.finfo(response.dtype).eps, response, 0).to(dtype)
        index = torch.arange(size, device=device)
        return response[(index[:, None] - index).abs()] + response[index[:, None] + index + 1]


def _bikernel(lag: Tensor, stretch: Tensor, taps: int, order: int, dtype: torch.dtype) -> Tensor:
    """A B-spline convolved with a stretched one, at `1 - lag`, `2 - lag`... from its left end: `(taps, K, h, w)`."""
    if order:
        return _SmoothBikernel.apply(lag, stretch, taps, order).to(dtype)
    edges = torch.arange(1, taps, dtype=dtype, device=lag.device)[:, None, None, None]
    covered = ((edges - lag.to(dtype)) * (1 / stretch).to(dtype)).clamp(max=1).unbind()
    return torch.stack([covered[0], *(b - a for a, b in pairwise(covered)), 1 - covered[-1]])


class _SmoothBikernel(torch.autograd.Function):
    """`Δ₁ⁿ Δₛⁿ x₊²ⁿ⁻¹ / (sⁿ (2n - 1)!)` for `n = order + 1`, in float64 since its terms nearly cancel.

    The gradient is written out because autograd would keep every term.
    """

    @staticmethod
    def forward(ctx: Any, lag: Tensor, stretch: Tensor, taps: int, order: int) -> Tensor:
        ctx.save_for_backward(lag, stretch)
        ctx.n = n = order + 1
        total = lag.new_zeros(taps, *lag.shape)
        for _, factor, ramp in _ramps(lag, stretch, taps, n):
            total.addcmul_(_even_power(ramp, order) * ramp, factor)
        return F.pad(total, (0, 0) * 3 + (n, 0)).diff(n, 0)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (lag, stretch), n = ctx.saved_tensors, ctx.n
        gradient = F.pad(gradient, (0, 0) * 3 + (0, n)).diff(n, 0) * (-1) ** n
        to_lag, to_stretch = torch.zeros_like(lag), torch.zeros_like(lag)
        for knot, factor, ramp in _ramps(lag, stretch, len(gradient), n):
            lower = _even_power(ramp, n - 1) * gradient
            slope = lower.sum(0) * (factor * (2 * n - 1))
            to_lag -= slope
            to_stretch -= knot * slope + (lower * ramp).sum(0) * (factor * n / stretch)
        return to_lag, to_stretch.sum((1, 2), keepdim=True), None, None


def _ramps(lag: Tensor, stretch: Tensor, taps: int, n: int) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each knot of the stretched spline: its number, its factor, and how far each tap lies beyond it."""
    places = torch.arange(1, taps + 1, dtype=lag.dtype, device=lag.device)[:, None, None, None]
    for knot in range(n + 1):
        factor = (-1) ** knot * math.comb(n, knot) / math.factorial(2 * n - 1) / stretch**n
        yield knot, factor, (places - knot * stretch - lag).relu_()


def _even_power(values: Tensor, half: int) -> Tensor:
    # Squares and cubes are many times quicker than a general power.
    return values.square().pow_(half)
