"""Shift-and-add: each sample goes to the output pixel that it falls in."""

import torch
from torch import Tensor

from torchsr._checks import check_choice
from torchsr.fusion.holes import fill_holes
from torchsr.fusion.samples import Samples
from torchsr.geometry import transform_points


def shift_and_add(samples: Samples, *, statistic: str = "mean") -> Tensor:
    """The "mean" or "median" of the samples in each output pixel; pixels with none are interpolated."""
    check_choice(statistic, ("mean", "median"), "statistic")
    pixels, shares, inside = _bin(samples)
    values, size = samples.values[:, inside], samples.output_shape[0] * samples.output_shape[1]
    counts = values.new_zeros(size).index_add_(0, pixels, shares)
    if statistic == "mean":
        image = values.new_zeros(len(values), size).index_add(1, pixels, values * shares) / counts.clamp(min=0.25)
    else:
        image = _medians(values, pixels, size)
    return fill_holes(image.unflatten(1, samples.output_shape), (counts > 0).reshape(samples.output_shape))


def count_samples(samples: Samples) -> Tensor:
    """How many samples fall in each output pixel, `(sH, sW)`."""
    pixels, shares, _ = _bin(samples)
    return shares.new_zeros(samples.output_shape).flatten().index_add_(0, pixels, shares).view(samples.output_shape)


def _bin(samples: Samples) -> tuple[Tensor, Tensor, Tensor]:
    """Flat output pixels, the share of a sample that each gets, and that sample's index.

    A sample on a border is shared by both sides. At even scales all of the reference's are, and rounding them
    one way would move the image.
    """
    points = transform_points(samples.to_output[None], samples.points)[0]
    low, high = ((points + 0.5 + nudge).floor().long() for nudge in (-1e-6, 1e-6))
    split = high > low
    shares = 0.5 ** split.sum(1).to(samples.frames.dtype)
    height, width = samples.output_shape
    pixels, sources = [], []
    for x, wanted_x in ((low[:, 0], True), (high[:, 0], split[:, 0])):
        for y, wanted_y in ((low[:, 1], True), (high[:, 1], split[:, 1])):
            chosen = ((x >= 0) & (x < width) & (y >= 0) & (y < height) & wanted_x & wanted_y).nonzero()[:, 0]
            pixels.append(y[chosen] * width + x[chosen])
            sources.append(chosen)
    return torch.cat(pixels), shares[torch.cat(sources)], torch.cat(sources)


def _medians(values: Tensor, pixels: Tensor, size: int) -> Tensor:
    if not len(pixels):
        return values.new_zeros(len(values), size)
    by_value = values.detach().argsort(1)
    ordered = values.gather(1, by_value.gather(1, pixels[by_value].argsort(dim=1, stable=True)))
    counts = torch.bincount(pixels, minlength=size)
    first = counts.cumsum(0) - counts
    lower, upper = ((first + half // 2).clamp(0, len(pixels) - 1) for half in (counts - 1, counts))
    return (ordered[:, lower] + ordered[:, upper]) / 2
