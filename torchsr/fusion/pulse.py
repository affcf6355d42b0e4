"""Weights that are optimal for a scene of pixel-sized squares (Gilman, 4.2 and 4.4)."""

import math
from functools import partial
from numbers import Integral, Real

import torch
from torch import Tensor

from torchsr.estimation import estimate_noise
from torchsr.fusion.neighbors import weigh_neighbors
from torchsr.fusion.polyphase import FilterBank, break_ties, is_periodic
from torchsr.fusion.samples import Samples
from torchsr.interpolation.image_models import pulse_covariance

# Keeps the equations solvable where samples coincide.
_LEAST_SMOOTHING = 1e-3
# In the model, misregistration of 0.01 px along each axis is as large as noise of this γ.
_MISREGISTRATION = 0.01 * math.sqrt(8 / 3)
# Here the weights are already those of a plain mean.
_MOST_SMOOTHING = 100.0
_MOST_ORDER = 255


def pulse(samples: Samples, *, order: int = 10, smoothing: float | None = None, noise: float | None = None) -> Tensor:
    """Weigh the nearest samples by Gilman's eq. 4.3; shifted frames at a whole scale take a filter bank.

    Args:
        samples: The burst.
        order: One less than the number of samples that make an output pixel.
        smoothing: γ, the noise's standard deviation over that of the model's pulses. 0 interpolates.
            By default it follows from `noise` and the frames' contrast.
        noise: The noise's standard deviation, in the frames' units. By default it is estimated.
    """
    count = check_order(order) + 1
    for name, value in (("smoothing", smoothing), ("noise", noise)):
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{name} must be a number from 0, or None to choose it from the frames, not {value!r}")
    if smoothing is None:
        smoothing = choose_smoothing(samples, noise)
    elif noise is not None:
        raise ValueError("give either smoothing or noise, since noise serves only to choose the smoothing")
    weigh = partial(pulse_weights, smoothing=smoothing)
    samples = break_ties(samples)
    if not is_periodic(samples):
        return weigh_neighbors(samples, samples.targets, count, weigh)
    bank = FilterBank.nearest(samples, count)
    return bank.apply(weigh(bank.offsets), weigh)


def check_order(order: int) -> int:
    if isinstance(order, bool) or not isinstance(order, Integral) or not 0 <= order <= _MOST_ORDER:
        raise ValueError(f"order must be a whole number from 0 to {_MOST_ORDER}, such as 10, not {order!r}")
    return int(order)


def pulse_weights(offsets: Tensor, smoothing: float) -> Tensor:
    """Weights `(M, R)` with a sum of 1 for samples at `offsets` `(M, R, 2)`: ordinary kriging, equal to eq. 4.3."""
    among = pulse_covariance(offsets[:, :, None] - offsets[:, None])
    among.diagonal(dim1=1, dim2=2).add_(min(max(smoothing, _LEAST_SMOOTHING), _MOST_SMOOTHING) ** 2)
    wanted = pulse_covariance(offsets)
    free, flat = torch.linalg.solve(among, torch.stack([wanted, torch.ones_like(wanted)], -1)).unbind(-1)
    return free + flat * (1 - free.sum(1, keepdim=True)) / flat.sum(1, keepdim=True)


def choose_smoothing(samples: Samples, noise: float | None) -> float:
    """γ from the noise and the pulses' variance `v`: adjacent pixels differ by `2v/3 + 2 noise²` in mean square."""
    frames, mask = samples.frames.detach(), samples.mask
    if noise is None:
        noise = estimate_noise(frames, mask, samples.transforms)
    if mask is not None:
        frames = frames.where(mask[:, None], torch.nan)
    step = float(torch.stack([frames.diff(dim=axis).double().square().nanmean() for axis in (2, 3)]).nanmean())
    variance = 1.5 * (step - 2 * noise**2)
    if not variance > 0:
        return _MOST_SMOOTHING if noise else _MISREGISTRATION
    return math.hypot(noise / math.sqrt(variance), _MISREGISTRATION)
