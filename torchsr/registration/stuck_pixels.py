"""Stuck pixels, which stay in place while the scene moves and so would pull the motion toward zero."""

import torch
from torch import Tensor


def mask_stuck_pixels(frames: Tensor, reference: int, mask: Tensor | None) -> Tensor | None:
    """`mask` `(K, H, W)` without the pixels that stand out and keep their exact value while their neighbors change."""
    gray = frames[reference].float().mean(0)
    if mask is not None:
        gray = gray.where(mask[reference], torch.nan)
    around = torch.stack([gray[:-2, 1:-1], gray[2:, 1:-1], gray[1:-1, :-2], gray[1:-1, 2:]])
    low, high, center = around.amin(0), around.amax(0), gray[1:-1, 1:-1]
    spread = (gray - gray.nanmean()).abs().nanmean()
    spike = torch.maximum(center - high, low - center) > high - low + spread
    steady = (frames[1 if reference == 0 else 0, 0] == frames[reference, 0])[1:-1, 1:-1] if len(frames) > 3 else False
    y, x = (spike | (steady & ((center - around.mean(0)).abs() > spread / 4))).nonzero().T + 1

    def unchanged(rows: Tensor, columns: Tensor) -> Tensor:
        return (frames[:, :, rows, columns] == frames[reference, :, rows, columns]).all(1)

    sides = [(y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)]
    same, neighbors = unchanged(y, x), torch.stack([unchanged(*side) for side in sides])
    votes = same & ~neighbors.all(0)
    if mask is not None:
        votes &= torch.stack([mask[:, rows, columns] for rows, columns in [(y, x), *sides]]).all(0)
    # Anything less than a spike must never change, and must not be part of a clipped area.
    stuck = (2 * votes.sum(0) >= len(frames)) & (spike[y - 1, x - 1] | (same.all(0) & ~neighbors.all(1).any(0)))
    if not stuck.any():
        return mask
    sound = torch.ones_like(gray, dtype=torch.bool)
    sound[y[stuck], x[stuck]] = False
    return sound.expand(len(frames), -1, -1) if mask is None else mask & sound
