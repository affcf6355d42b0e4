"""Stuck pixels, which stay in place while the scene moves and so would pull the motion toward zero."""

import torch
from torch import Tensor


def mask_stuck_pixels(frames: Tensor, reference: int, mask: Tensor | None) -> Tensor | None:
    """`mask` `(K, H, W)` without the lone spikes that keep their exact value while their neighbors change."""
    gray = frames[reference].float().mean(0)
    if mask is not None:
        gray = gray.where(mask[reference], torch.nan)
    around = torch.stack([gray[:-2, 1:-1], gray[2:, 1:-1], gray[1:-1, :-2], gray[1:-1, 2:]])
    low, high, center = around.amin(0), around.amax(0), gray[1:-1, 1:-1]
    spread = (gray - gray.nanmean()).abs().nanmean()
    y, x = (torch.maximum(center - high, low - center) > high - low + spread).nonzero().T + 1

    def unchanged(rows: Tensor, columns: Tensor) -> Tensor:
        return (frames[:, :, rows, columns] == frames[reference, :, rows, columns]).all(1)

    sides = [(y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)]
    votes = unchanged(y, x) & ~torch.stack([unchanged(*side) for side in sides]).all(0)
    if mask is not None:
        votes &= torch.stack([mask[:, rows, columns] for rows, columns in [(y, x), *sides]]).all(0)
    stuck = 2 * votes.sum(0) >= len(frames)
    if not stuck.any():
        return mask
    sound = torch.ones_like(gray, dtype=torch.bool)
    sound[y[stuck], x[stuck]] = False
    return sound.expand(len(frames), -1, -1) if mask is None else mask & sound
