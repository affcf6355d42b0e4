"""An affine warp as a pass along rows and a pass along columns (Rochefort, III-A)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import torch
from torch import Tensor

from torchsr.geometry import resize_matrix
from torchsr.geometry.filtering import extend_edges, fold_edges
from torchsr.operators.axis_filter import AxisFilter, sparse_matrix
from torchsr.operators.shear import Shear, spline_filter, tap_count

_MOST_STRETCH = 256
# Samples beyond each end of a line, over which the inverse filters forget that end.
_FILTER_MARGIN = 12
# The two orders of the shears tie under any similarity. A small lead keeps an optimizer from flipping between them.
_LEAD_OF_ROWS_FIRST = 1.02


@dataclass(frozen=True)
class _StripMean:
    """The mean of every `count` neighboring columns of planes `(N, *shape)`."""

    count: int
    shape: tuple[int, ...]
    device: torch.device

    def apply(self, planes: Tensor) -> Tensor:
        first, *others = planes.unflatten(-1, (-1, self.count)).unbind(-1)
        return sum(others, first) / self.count

    def transpose(self, planes: Tensor) -> Tensor:
        return torch.stack([planes / self.count] * self.count, -1).flatten(-2)

    def to_sparse(self) -> Tensor:
        columns = torch.arange(prod(self.shape), device=self.device)
        share = columns.new_tensor(1 / self.count, dtype=torch.float64)
        return sparse_matrix(columns // self.count, columns, share, (len(columns) // self.count, len(columns)))


_Stage = Shear | AxisFilter | _StripMean


@dataclass(frozen=True)
class ShearChain:
    """The stages that take the image, extended by `padding`, to the sensors of some frames."""

    frames: Tensor
    swaps_image: bool
    swaps_frame: bool
    padding: int
    stages: list[_Stage]

    def source(self, planes: Tensor) -> Tensor:
        return extend_edges(planes.mT if self.swaps_image else planes, self.padding, self.padding)[:, None]

    def orient(self, light: Tensor) -> Tensor:
        return light.mT if self.swaps_frame else light

    def apply(self, planes: Tensor) -> Tensor:
        planes = self.source(planes)
        for stage in self.stages:
            planes = stage.apply(planes)
        return self.orient(planes)

    def transpose(self, light: Tensor) -> Tensor:
        light = self.orient(light)
        for stage in reversed(self.stages):
            light = stage.transpose(light)
        planes = fold_edges(light[:, 0], self.padding, self.padding)
        return planes.mT if self.swaps_image else planes

    def freeze(self, needed: Tensor | None) -> None:
        """Store the shears as sparse matrices, for the sensor cells that are `needed`, or for all if None."""
        needed = None if needed is None else self.orient(needed)
        for stage in reversed(self.stages):
            if isinstance(stage, Shear):
                read = stage.freeze(needed)
                needed = None if needed is None else read
            elif isinstance(stage, _StripMean) and needed is not None:
                needed = needed.repeat_interleave(stage.count, -1)


def choose_swaps(linear: Tensor) -> Tensor:
    """Whether to swap the image's axes and the frame's, `(K, 2)` bool, for linear maps `(K, 2, 2)`.

    Swaps bring any entry `p` to the lower right, and the passes then stretch by `det / p` and by `p`.
    """
    a, b, c, d = linear.flatten(1).unbind(1)
    turned = (b * c).abs() > (a * d).abs()
    pivots = torch.stack([torch.where(turned, c, d), torch.where(turned, b, a)])
    ratios = pivots**2 / (a * d - b * c).abs()
    rows_first, columns_first = torch.maximum(ratios, 1 / ratios)
    swaps_image = columns_first * _LEAD_OF_ROWS_FIRST < rows_first
    return torch.stack([swaps_image, swaps_image ^ turned], 1)


def shear_stages(
    maps: Tensor, image_shape: Sequence[int], sensor_shape: Sequence[int], strips: int, order: int, dtype: torch.dtype
) -> tuple[int, list[_Stage]]:
    """The image's padding, and stages along rows and then columns for `x = a u + b v + e`, `y = c u + d v + f`.

    Each of the sensor's cells is the mean of `strips` columns.
    """
    to_cells = resize_matrix((1, strips), (1, 1), device=maps.device)
    a, b, e, c, d, f = (maps @ to_cells).flatten(1).T[..., None, None]
    along_rows = a - b * c / d
    stretches = torch.stack([along_rows, d]).flatten(1).abs()
    least, most = map(float, stretches.detach().aminmax())
    if not (least >= 1 / _MOST_STRETCH and most <= _MOST_STRETCH and maps.isfinite().all()):
        raise ValueError(
            f"the motion stretches or shrinks a frame more than {_MOST_STRETCH} times, "
            "or is not finite: check the transforms, or lower the optimizer's step"
        )
    margin = _FILTER_MARGIN if order else 0
    padding = tap_count(most, order) + margin
    count, rows, columns = len(maps), sensor_shape[0], sensor_shape[1] * strips
    height, width = (side + 2 * padding for side in image_shape)

    def line(length: int, beyond: int) -> Tensor:
        return torch.arange(-beyond, length + beyond, dtype=maps.dtype, device=maps.device)

    def project(positions: Tensor, stretch: Tensor, axis: int, source: tuple[int, int, int]) -> list[_Stage]:
        stages: list[_Stage] = [Shear(positions, stretch, axis, source, order, dtype)]
        if order == 3:
            stages.insert(0, AxisFilter(spline_filter(source[axis], 1, 3, dtype, maps.device), axis, source))
        if order:
            to_samples = spline_filter(positions.shape[axis], order, 2 * order + 1, dtype, maps.device)
            stages.append(AxisFilter(to_samples[margin:-margin], axis, positions.shape))
        return stages

    # Rows beyond the image repeat its first and last, so the amount of padding changes nothing.
    y = line(image_shape[0], padding).clamp(0, image_shape[0] - 1)[:, None]
    across = along_rows * line(columns, margin) + (b / d * (y - f) + e + padding)
    down = c * line(columns, 0) + (d * line(rows, margin)[:, None] + f + padding)
    stages = project(across, stretches[0], -1, (1, height, width))
    stages += project(down, stretches[1], -2, (count, height, columns))
    if strips > 1:
        stages.append(_StripMean(strips, down.shape, maps.device))
    return padding, stages
