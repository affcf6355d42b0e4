"""Bursts of any size, made quickly and a frame at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional as F

from benchmarks.photos import load_photo

_FINENESS, _NOISE = 3, 2 / 255
_LARGEST_SHIFT = 4  # frame pixels


def shifted_frames(count: int, shape: tuple[int, int], *, color: bool = False) -> Iterator[Tensor]:
    """Noisy frames `(C, H, W)` of a wall of photographs, shifted by thirds of a pixel."""
    photo, generator = load_photo("astronaut", color=color), torch.Generator().manual_seed(0)
    means = F.avg_pool2d(photo, _FINENESS, stride=1)
    # Each row and column of the wall has a width of its own, so that no shift maps the wall onto itself.
    rows, columns = (_back_and_forth(_FINENESS * (side + _LARGEST_SHIFT), means.shape[1], generator) for side in shape)
    for top, left in torch.randint(_FINENESS * _LARGEST_SHIFT, (count, 2), generator=generator).tolist():
        frame = means[:, rows[top::_FINENESS][: shape[0]]][:, :, columns[left::_FINENESS][: shape[1]]]
        yield frame.add_(torch.randn(frame.shape, generator=generator), alpha=_NOISE).clamp_(0, 1)


def _back_and_forth(length: int, side: int, generator: torch.Generator) -> Tensor:
    """`length` indices that run up from 0 and down again, turning somewhere in the upper half of `side`."""
    turns = torch.randint(side // 2, side, (length // side + 2,), generator=generator).tolist()
    return torch.cat([turn - torch.arange(-turn, turn).abs() for turn in turns])[:length]
