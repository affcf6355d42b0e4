"""The convolve-then-warp observation model."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchsr.geometry.filtering import correlate, correlate_transposed, extend_edges, fold_edges
from torchsr.operators.axis_filter import sparse_matrix
from torchsr.operators.base import Operator
from torchsr.operators.interpolating import InterpolatingCamera
from torchsr.operators.sampling import Footprints
from torchsr.operators.sensor import Sensor


class ConvolveThenWarp(InterpolatingCamera):
    """The image is blurred once, by the optics and an upright pixel, and interpolated where each pixel lands.

    `frame[n] = (h * image)(w(n))` (Rochefort et al. 2006, equation 5), under any motion. The pixel neither turns
    nor grows with the frame, so the model is exact only under translation. Other arguments are those of `Camera`.

    Args:
        order: 0 (nearest neighbor, which is Schultz and Stevenson's model and has a gradient of zero in the
            motion), 1 (bilinear) or 3 (cubic B-spline).

    Example:
        >>> import torch, torchsr
        >>> camera = torchsr.operators.ConvolveThenWarp(torch.eye(3)[None], frame_shape=(1, 2), scale=2)
        >>> camera(torch.tensor([[[0.0, 2, 4, 4], [2, 4, 4, 4]]]))
        tensor([[[[2., 4.]]]])
    """

    def normal(self, weights: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        # The sampled cameras' shortcut knows nothing of a blur before the sampling.
        return Operator.normal(self, weights)

    def _observe(self, planes: Tensor) -> Tensor:
        for kernel in self._kernels():
            planes = correlate(extend_edges(planes, len(kernel) // 2, kernel.shape[1] // 2), kernel)
        return super()._observe(planes)

    def _spread(self, planes: Tensor) -> Tensor:
        planes = super()._spread(planes)
        for kernel in reversed(self._kernels()):
            planes = fold_edges(correlate_transposed(planes, kernel), len(kernel) // 2, kernel.shape[1] // 2)
        return planes

    def _sparse_filters(self) -> Iterator[Tensor]:
        yield from super()._sparse_filters()
        pixels = torch.arange(math.prod(self.image_shape), device=self.valid.device)
        y, x = pixels // self.image_shape[1], pixels % self.image_shape[1]
        for kernel in reversed(self._kernels()):
            weights = kernel.to(pixels.device)[..., None].expand(-1, -1, len(pixels))
            windows = Footprints(y - len(kernel) // 2, x - kernel.shape[1] // 2, weights)
            yield sparse_matrix(pixels, *windows.inside(self.image_shape), (len(pixels), len(pixels)))

    def _kernels(self) -> list[Tensor]:
        return [] if self.psf is None else [kernel.flip(0, 1) for kernel in self.psf.factors(self.axis_scales)]

    def _sensor(self) -> Sensor:
        return Sensor(self.frame_shape, 1, None)

    def _footprints(self, points: Tensor, dtype: torch.dtype) -> Footprints:
        """The pixel's box goes into the weights, where it stays centered on an even number of image pixels too."""
        tall, wide = (math.ceil(side) for side in self.axis_scales)
        spline = super()._footprints(points - points.new_tensor([[wide - 1], [tall - 1]]) / 2, dtype)
        down, across = (_box_matrix(side, len(spline.weights), spline.weights) for side in self.axis_scales)
        with torch.autocast(points.device.type, enabled=False):
            return Footprints(spline.top, spline.left, torch.einsum("yi,xj,ijr->yxr", down, across, spline.weights))


def _box_matrix(side: float, taps: int, like: Tensor) -> Tensor:
    """The matrix that convolves `taps` weights with a centered box `side` pixels long."""
    length = math.ceil(side)
    places, shifts = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (length + taps - 1, taps))
    distance = (places[:, None] - shifts - (length - 1) / 2).abs()
    return ((side + 1) / 2 - distance).clamp(0, 1) / side
