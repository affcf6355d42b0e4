"""Sánchez-Beato's Tables 5.1 and 5.3 on the package's chart: python -m benchmarks.robust_fusion."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from benchmarks.tables import print_table
from torchsr import fuse, metrics, simulate
from torchsr.estimation import fused_noise
from torchsr.fusion import irregular_median
from torchsr.reconstruction import classical
from torchsr.restoration import deblur

SIDE = 96
SCALE = 4
BORDER = 3 * SCALE
# The Gaussian of variance 1 on the fine grid, in frame pixels.
PSF = 1 / SCALE
# The thesis gives its noise both as a variance of 0.01 and as 17 dB, which differ on a unit range.
NOISES = (0.1, 10 ** (-17 / 20))
MOTION_ERRORS = ((1, 1), (-1, 0.5))

Experiment = Callable[[simulate.SimulatedBurst, float], Iterator[tuple[str, float, Tensor]]]


def with_outliers(burst: simulate.SimulatedBurst, noise: float) -> Iterator[tuple[str, float, Tensor]]:
    """Each method's name, its PSNR in the thesis, and our image."""
    frames, transforms = burst.frames, burst.transforms.clone()
    transforms[-2:, :2, 2] += transforms.new_tensor(MOTION_ERRORS)
    yield "Projection", 16.90, fuse(frames, transforms, SCALE, "projection")
    for name, method, thesis in (("L1", "farsiu", 17.30), ("Zomet", "zomet", 17.33)):
        image = classical(frames, transforms, SCALE, method, psf=PSF, noise=noise, prior="bilateral-tv")
        yield f"{name} with bilateral TV", thesis, image
    filtered = irregular_median(frames, transforms)
    yield "Irregular median, then projection", 18.68, fuse(filtered, transforms, SCALE, "projection")


def with_deblurring(burst: simulate.SimulatedBurst, noise: float) -> Iterator[tuple[str, float, Tensor]]:
    """The same, for Table 5.3."""
    frames, transforms = burst.frames, burst.transforms
    joint = classical(frames, transforms, SCALE, "l2", psf=PSF, noise=noise, prior="bilateral-tv")
    yield "L2 with bilateral TV", 21.63, joint
    image, coverage = fuse(frames, transforms, SCALE, "projection", return_coverage=True)
    # The optics and the frame's pixel, less the output's pixel, which the truth shares.
    sigma = math.sqrt((SCALE * PSF) ** 2 + (SCALE**2 - 1) / 12)
    left = fused_noise(len(frames), noise, SCALE)
    for method, thesis in (("wiener", 21.50), ("richardson-lucy", 22.05), ("bilateral-tv", 22.02)):
        yield f"Projection, then `{method}`", thesis, deblur(image, sigma, method, noise=left, coverage=coverage)


def rows(experiment: Experiment, count: int) -> list[list[str]]:
    chart = simulate.chart(2 * SCALE * SIDE)
    table: dict[str, list[str]] = {}
    for noise in NOISES:
        burst = simulate.burst(chart, count, (SIDE, SIDE), SCALE, "translation", noise=noise, psf=PSF)
        for name, thesis, image in experiment(burst, noise):
            psnr = float(metrics.psnr(image, burst.truth, border=BORDER))
            table.setdefault(name, [name, f"{thesis:.2f}"]).append(f"{psnr:.2f}")
    return list(table.values())


def main() -> None:
    columns = ["Method", "Thesis", *(f"Noise {noise:.2f}" for noise in NOISES)]
    print_table("Table 5.1: ten frames, two of them misaligned; PSNR in dB", columns, rows(with_outliers, 10))
    print_table("Table 5.3: twenty frames; PSNR in dB", columns, rows(with_deblurring, 20))


if __name__ == "__main__":
    main()
