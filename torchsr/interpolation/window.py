"""Where a filter's taps lie, and the pixels that they read."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_float, as_tensor


def check_size(size: Any) -> int:
    if isinstance(size, bool) or not isinstance(size, Integral) or int(size) < 2:
        raise ValueError(f"size must be a whole number of taps from 2, such as 4, not {size!r}")
    return int(size)


def as_images(images: Any, name: str) -> Tensor:
    """`(H, W)`, `(C, H, W)` or `(K, C, H, W)` as floats, in the shape given."""
    values = as_float(as_tensor(images, name), name)
    if not 2 <= values.ndim <= 4 or not values.numel():
        raise ValueError(f"{name} must have shape (H, W), (C, H, W) or (K, C, H, W), not {tuple(values.shape)}")
    return values


def as_batch(images: Tensor) -> Tensor:
    return images[(None,) * (4 - images.ndim)]


def as_offsets(offsets: Any, name: str) -> Tensor:
    """Finite `(..., 2)` floats; whole numbers stay pixels."""
    values = as_tensor(offsets, name)
    if values.shape[-1:] != (2,):
        raise ValueError(f"{name} must be (x, y) in pixels, of shape (..., 2), not {tuple(values.shape)}")
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return values if values.is_floating_point() else values.double()


def common_count(**counts: int) -> int:
    """The length of a batch whose parts each have that length, or 1."""
    count = max(counts.values())
    if any(each not in (1, count) for each in counts.values()):
        found = ", ".join(f"{each} in {name}" for name, each in counts.items())
        raise ValueError(f"batches must have one length, or length 1, but there are {found}")
    return count


def tap_positions(size: int, device: torch.device) -> Tensor:
    """`(size,)` float64: 0, 1 for two taps; -1, 0, 1 for three; -1, 0, 1, 2 for four."""
    return torch.arange(size, dtype=torch.float64, device=device) - (size - 1) // 2


def tap_points(size: int, device: torch.device) -> Tensor:
    """`(size², 2)` as `(x, y)`, row by row."""
    positions = tap_positions(size, device)
    return torch.cartesian_prod(positions, positions).flip(1)


def window_origins(offsets: Tensor, size: int) -> Tensor:
    """The whole offsets that bring the middle of the window nearest to `offsets`."""
    return (offsets.detach() + size % 2 / 2).floor().long()


def read_window(images: Tensor, origins: Tensor, size: int, *, mirror: bool) -> Tensor:
    """All that filters at `origins` `(K, 2)` read of `(K, C, H, W)`: `size - 1` more pixels along each axis.

    Beyond its edges an image is mirrored, or else zero.
    """
    for axis, origin in ((2, origins[:, 1]), (3, origins[:, 0])):
        length = images.shape[axis]
        index = torch.arange(length + size - 1, device=images.device) - (size - 1) // 2 + origin[:, None]
        index = index[:, None, :, None] if axis == 2 else index[:, None, None, :]
        folded = index % (2 * length)
        shape = [*images.shape[:axis], -1, *images.shape[axis + 1 :]]
        images = images.gather(axis, folded.minimum(2 * length - 1 - folded).expand(shape))
        if not mirror:
            images = images * ((index >= 0) & (index < length))
    return images
