"""An image on another grid that covers the same area."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsr.geometry.filtering import extend_edges


def resize_area(image: Tensor, shape: Sequence[int]) -> Tensor:
    """The mean of `image` `(..., H, W)` over each pixel of a grid of `shape`. Flux is kept exactly.

    Where a new pixel's edge cuts an old pixel, the old one is split by a cubic through the running sum,
    which blurs less than taking it as flat.
    """
    for side in reversed(shape):
        image = _resize_rows(image, side).mT
    return image.contiguous()


def _resize_rows(image: Tensor, width: int) -> Tensor:
    old = image.shape[-1]
    if old % width == 0:
        ratio = old // width
        return sum((image[..., first::ratio] for first in range(1, ratio)), image[..., ::ratio]) / ratio
    edges = torch.arange(width + 1, dtype=torch.float64, device=image.device) * old / width
    cut = edges.floor().clamp(max=old - 1).long()
    t = edges - cut
    padded = extend_edges(image, 0, 1).double()
    before, within, after = (padded[..., cut + offset] for offset in range(3))
    part = t * (within + (1 - t) * ((before - within) * (1 - t) + (within - after) * t) / 2)
    running = padded.cumsum(-1)[..., cut] + part
    return (running.diff(dim=-1) * (width / old)).to(image.dtype)
