"""Weights fitted to the true image: the bound for linear fusion (Gilman, 4.2.1)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import as_float, as_tensor, as_transforms, read_burst
from torchsr.fusion.polyphase import FilterBank, break_ties, is_periodic
from torchsr.fusion.pulse import check_order, choose_smoothing, pulse_weights
from torchsr.fusion.samples import Samples


@dataclass(frozen=True)
class OptimalWeights:
    """One filter for each of the `P = s²` output pixels within a frame pixel, row by row.

    Attributes:
        image: `(C, sH, sW)`. Where a filter lacks a sample, as at the borders, it is that of "pulse".
        weights: `(P, order + 1)`, each row with a sum of 1, nearest sample first.
        taps: `(P, order + 1, 3)`: each sample's frame, and its `(x, y)` there less that of the frame pixel.
    """

    image: Tensor
    weights: Tensor
    taps: Tensor


@torch.no_grad()
def fit_optimal_weights(
    frames: Any, transforms: Any, truth: Any, *, order: int = 10, mask: Any = None
) -> OptimalWeights:
    """Fuse with the weights that come closest to `truth`; no fixed weights with a sum of 1 do better on those samples.

    Args:
        frames: `(K, C, H, W)` or `(K, H, W)`.
        transforms: `(K, 3, 3)` translations.
        truth: `(C, sH, sW)` for a whole scale `s`.
        order: One less than the number of samples that make an output pixel.
        mask: `(K, H, W)`, true where a pixel counts.
    """
    burst, counts = read_burst(frames, mask)
    count, (channels, height, width) = check_order(order) + 1, burst.shape[1:]
    wanted = as_float(as_tensor(truth, "truth"), "truth").to(burst.device, torch.float64)
    wanted = wanted[None] if wanted.ndim == 2 else wanted
    if wanted.ndim != 3 or len(wanted) != channels or not wanted.numel() or not wanted.isfinite().all():
        raise ValueError(f"truth must be a finite image of shape ({channels}, sH, sW), not {tuple(wanted.shape)}")
    pixels = burst.double() if counts is None else burst.double().where(counts[:, None], 0)
    matrices = as_transforms(transforms, len(burst)).to(burst.device)
    samples = break_ties(Samples(pixels, matrices, counts, (wanted.shape[1], wanted.shape[2])))
    if not is_periodic(samples):
        raise ValueError("optimal weights need transforms that only shift, and a truth a whole number of times larger")
    if not samples.kept.any() or (bank := FilterBank.nearest(samples, count)).complete.sum() * channels < count:
        raise ValueError(f"the frames share too few pixels to fit {count} weights: lower the order")
    phases = wanted.unflatten(2, (width, -1)).unflatten(1, (height, -1)).permute(2, 4, 0, 1, 3).flatten(0, 1)
    weights = torch.stack(
        [
            _fit(bank.read(phase)[..., bank.complete].flatten(1), target[:, bank.complete].flatten())
            for phase, target in enumerate(phases)
        ]
    )
    image = bank.apply(weights, partial(pulse_weights, smoothing=choose_smoothing(samples, None)))
    return OptimalWeights(image.to(burst.dtype), weights.to(burst.dtype), bank.taps)


def _fit(values: Tensor, target: Tensor) -> Tensor:
    """Least squares on differences from the nearest sample, whose weight makes the sum 1 (eq. 4.6)."""
    differences = values[1:] - values[0]
    others = torch.linalg.pinv(differences @ differences.T, hermitian=True) @ (differences @ (target - values[0]))
    return torch.cat([1 - others.sum()[None], others])
