"""Blur and decimation, which treat every plane alike and take images of any size."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import check_choice, check_scale, working_dtype
from torchsr.geometry.filtering import correlate, correlate_transposed, extend_edges, fold_edges
from torchsr.operators.base import Operator
from torchsr.operators.camera import check_pixels
from torchsr.operators.psf import as_psf
from torchsr.operators.sampling import Footprints


class _Filter(Operator):
    """One window of weights, moved over the image in equal strides."""

    _like: Tensor
    _stride = 1

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_like", torch.zeros((), device="cpu"), persistent=False)

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        """The matrix for one channel, sparse COO, for images of `image_shape`."""
        return self._sparse_on(self._known_shape()).to(dtype or self._like.dtype)

    def _window(self) -> Tensor:
        raise NotImplementedError

    def _shape_before(self, shape: tuple[int, int] | None) -> tuple[int, int] | None:
        return None if shape is None else (shape[0] * self._stride, shape[1] * self._stride)

    def _like_own(self, dtype: torch.dtype | None) -> Tensor:
        return self._like.double()

    @torch.no_grad()
    def _sparse_on(self, shape: tuple[int, int]) -> Tensor:
        window = self._window().to(self._like.device)
        starts = (
            torch.arange(0, side, self._stride, device=window.device) - (taps - self._stride) // 2
            for side, taps in zip(shape, window.shape, strict=True)
        )
        top, left = torch.cartesian_prod(*starts).T
        return Footprints(top, left, window[..., None].expand(-1, -1, len(top))).to_sparse(shape)


class Blur(_Filter):
    """Convolution of `(..., H, W)` with a point-spread function; the image's edges are extended.

    Args:
        psf: 0, a Gaussian sigma in frame pixels, a kernel on the image's grid, or a `PSF`.
        scale: Image pixels per frame pixel.
    """

    def __init__(self, psf: Any, scale: float = 1) -> None:
        super().__init__()
        self.scale = check_scale(scale)
        self.psf = as_psf(psf, self.scale)

    def forward(self, image: Tensor) -> Tensor:
        check_pixels(image, "image", ("H", "W"))
        blurred = image.to(working_dtype(image.dtype))
        for kernel in self._kernels():
            blurred = correlate(extend_edges(blurred, len(kernel) // 2, kernel.shape[1] // 2), kernel)
        return blurred.to(image.dtype)

    def adjoint(self, frames: Tensor) -> Tensor:
        check_pixels(frames, "frames", ("H", "W"))
        image = frames.to(working_dtype(frames.dtype))
        for kernel in reversed(self._kernels()):
            image = fold_edges(correlate_transposed(image, kernel), len(kernel) // 2, kernel.shape[1] // 2)
        return image.to(frames.dtype)

    def _kernels(self) -> list[Tensor]:
        if self.psf is None:
            return [self._like.new_ones(1, 1, dtype=torch.float64)]
        return [kernel.flip(0, 1) for kernel in self.psf.factors((self.scale, self.scale))]

    def _window(self) -> Tensor:
        return self._kernels()[0] if self.psf is None else self.psf((self.scale, self.scale)).flip(0, 1)

    def extra_repr(self) -> str:
        return f"scale={self.scale:g}"


class Decimate(_Filter):
    """`(..., H, W)` to `(..., H / factor, W / factor)`.

    Args:
        factor: A whole number, which must divide both sides.
        mode: `"mean"` of each block, as a sensor takes it, or the value at the `"point"` in its center. For an even
            factor that point lies between four pixels, and is their mean, so that nothing shifts by half a pixel.
    """

    factor: int
    mode: str
    _read: range

    def __init__(self, factor: int, *, mode: str = "mean") -> None:
        super().__init__()
        if isinstance(factor, bool) or not isinstance(factor, Real) or float(factor) < 1 or float(factor) % 1:
            raise ValueError(f"factor must be a whole number from 1, not {factor!r}: for other scales use Polygon")
        self.factor = self._stride = int(factor)
        self.mode = check_choice(mode, ("mean", "point"), "mode")
        skipped = 0 if mode == "mean" else (self.factor - 1) // 2
        self._read = range(skipped, self.factor - skipped)

    def forward(self, image: Tensor) -> Tensor:
        check_pixels(image, "image", ("H", "W"))
        if any(side % self.factor for side in image.shape[-2:]):
            raise ValueError(f"the image's sides {tuple(image.shape[-2:])} must be multiples of factor {self.factor}")
        values, (first, *rest), step = image.to(working_dtype(image.dtype)), self._read, self.factor
        rows = sum((values[..., start::step, :] for start in rest), values[..., first::step, :])
        total = sum((rows[..., start::step] for start in rest), rows[..., first::step])
        return (total / len(self._read) ** 2).to(image.dtype)

    def adjoint(self, frames: Tensor) -> Tensor:
        check_pixels(frames, "frames", ("H", "W"))
        window = self._window().to(frames.device, working_dtype(frames.dtype))
        return (frames[..., :, None, :, None] * window[:, None]).flatten(-2).flatten(-3, -2).to(frames.dtype)

    def _window(self) -> Tensor:
        taps = self._like.new_tensor([start in self._read for start in range(self.factor)], dtype=torch.float64)
        return taps[:, None] * taps / len(self._read) ** 2

    def extra_repr(self) -> str:
        return f"factor={self.factor}, mode={self.mode!r}"
