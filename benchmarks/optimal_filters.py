"""Gilman's experiments IV to VI: optimal filters as interpolators, and as estimators of shift."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.photos import PHOTOS, load_photo
from benchmarks.tables import print_table
from torchsr.interpolation import apply_filter, fit_filter, resample
from torchsr.registration import optimal_filter_shifts, register

SIZES = (2, 3, 4)
NOISE_LEVELS = (0.64, 2.56, 10.2)
KERNELS = (
    ("nearest", 1),
    ("linear", 2),
    *((kernel, 4) for kernel in ("keys", "lanczos", "pulse", "edge", "fitted", "spline")),
    *((kernel, 6) for kernel in ("lanczos", "pulse", "edge", "fitted")),
)


def area_sample(photo: Tensor, factor: int, offsets: list[tuple[int, int]]) -> Tensor:
    """Frames `(K, 1, H, W)` in gray levels, whose pixels are means of squares that start at these `(x, y)`."""
    height, width = (side - factor + 1 for side in photo.shape[1:])
    return 255 * torch.stack([F.avg_pool2d(photo[:, y : y + height, x : x + width], factor) for x, y in offsets])


def resampling_rows(photos: list[Tensor]) -> Iterator[list[str]]:
    pairs = [area_sample(photo, 4, [(0, 0), (2, 2)]).round() for photo in photos]
    for kernel, size in KERNELS:
        errors = []
        for source, target in pairs:
            if kernel == "fitted":
                found = apply_filter(source, fit_filter(source, target, size=size).filters)
            else:
                found = resample(source, (0.5, 0.5), kernel=kernel, size=size)
            errors.append((found - target)[:, 3:-3, 3:-3].square().mean().sqrt())
        yield [kernel, "all" if kernel == "spline" else f"{size} x {size}", *(f"{error:.2f}" for error in errors)]


def registration_rows(photos: list[Tensor], factor: int) -> Iterator[list[str]]:
    offsets = [(0, 0), *((x, y) for y in range(factor) for x in range(factor))]
    truth = torch.tensor(offsets) / factor
    bursts = [area_sample(photo, factor, offsets) for photo in photos]
    generator = torch.Generator().manual_seed(0)
    for noise in NOISE_LEVELS:
        squares = torch.zeros(len(bursts), 2, len(SIZES))
        for index, clean in enumerate(bursts):
            frames = clean + noise * torch.randn(clean.shape, generator=generator)
            for column, size in enumerate(SIZES):
                registered = register(frames, method="optimal-filter", options={"size": size}).transforms
                closed = optimal_filter_shifts(frames, size=size, start=registered)
                for row, shifts in enumerate((closed, registered[:, :2, 2])):
                    squares[index, row, column] = (shifts - truth)[1:].square().sum(1).mean()
        for name, each in zip(("closed form", "`register`"), squares.unbind(1), strict=True):
            yield [name, str(noise), *(f"{error:.4f}" for error in (*each.mean(0).sqrt(), each[:, -1].max().sqrt()))]


def step_edge_bias(offsets: Tensor, size: int) -> Tensor:
    """The bias of a 1-D filter on an area-sampled step; Gilman's eq. 3.42 and 3.43 are sizes 2 and 3."""

    def mean_square_difference(distance: Tensor) -> Tensor:
        return distance.abs() + (1 - distance.abs()).clamp_min(0) ** 3 / 3 - 1 / 3

    taps = torch.arange(size, dtype=offsets.dtype) - (size - 1) // 2
    system = F.pad(mean_square_difference(taps[:, None] - taps), (0, 1, 0, 1), value=1.0)
    system[-1, -1] = 0
    wanted = F.pad(mean_square_difference(taps[:, None] - offsets), (0, 0, 0, 1), value=1.0)
    return taps @ torch.linalg.solve(system, wanted)[:-1] - offsets


def plot_bias(photos: list[Tensor], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, size in zip(figure.subplots(1, len(SIZES)), SIZES, strict=True):
        first = -5 * (size % 2)
        steps = range(first, first + 11)
        offsets, fine = torch.tensor(steps) / 10, torch.linspace(first / 10, first / 10 + 1, 101, dtype=torch.float64)
        axes.plot(fine, step_edge_bias(fine, size), "k", label="step edge, analytic")
        for name, photo in zip(PHOTOS, photos, strict=True):
            # Every phase of the pixel grid serves as the source, which averages the spread out of the bias.
            smooth = F.avg_pool2d(photo, 10, stride=1)[:, ::10]
            width = (smooth.shape[2] - 30) // 10 * 10
            views = [smooth[0, :, 5 + step : 5 + step + width].unflatten(1, (-1, 10)) for step in (0, *steps)]
            source, *targets = (view.permute(2, 0, 1) for view in views)
            bias = fit_filter(source, torch.stack(targets), size=size).offsets[:, 0] - offsets
            axes.plot(offsets, bias, ".--", linewidth=0.8, label=name)
        axes.set(title=f"{size} x {size}", xlabel="offset (pixels)")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("bias (pixels)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="write the plot of bias to this file")
    arguments = parser.parse_args()
    photos = [load_photo(name) for name in PHOTOS]
    print_table("RMS error of resampling, in gray levels", ["Kernel", "Taps", *PHOTOS], resampling_rows(photos))
    columns = ["Estimate", "Noise", *(f"{size} x {size}" for size in SIZES), "4 x 4, worst photograph"]
    # The photographs are too small for both Gilman's factor of 10 and his frames of 128 x 128: each is kept in turn.
    for factor in (10, 4):
        print_table(f"RMS error of shifts, in pixels, reduced by {factor}", columns, registration_rows(photos, factor))
    if arguments.plot:
        plot_bias(photos, arguments.plot)


if __name__ == "__main__":
    main()
