"""Sánchez-Beato's Tables 4.1 and 4.2, and the cost of the projection: `python -m benchmarks.projection`."""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.fft import dctn, idctn
from scipy.interpolate import griddata
from torch import Tensor

from benchmarks.tables import print_table
from torchsr import fuse, simulate
from torchsr.geometry import pixel_grid, sample_spline, shift_matrices, spline_coefficients, transform_points
from torchsr.geometry.filtering import gaussian_blur
from torchsr.metrics import psnr

METHODS = ("shift-and-add", "delaunay", "projection")
SEEDS = range(3)
Experiment = Callable[[Tensor, int], tuple[Tensor, Tensor]]


def shifts(seed: int) -> Tensor:
    """Twenty frames: the reference, and the others moved by up to a pixel."""
    offsets = torch.from_numpy(np.random.default_rng(seed).random((20, 2)))
    offsets[0] = 0
    return shift_matrices(offsets)


def sample(scene: Tensor, points: Tensor, fineness: int) -> Tensor:
    """`scene` at `points`, which are in frame pixels."""
    return sample_spline(spline_coefficients(scene), (points + 0.5) * fineness - 0.5).movedim(0, -3)


def star(pattern: Callable[[Tensor], Tensor], truth: Tensor | None = None) -> Experiment:
    """The frames are point samples of `pattern`, and by default so is the truth."""
    if truth is None:
        truth = pattern((pixel_grid((256, 256)) + 0.5) / 4 - 0.5)
    return lambda transforms, _: (pattern(transform_points(transforms, pixel_grid((64, 64)))), truth)


def cosine_star(points: Tensor) -> Tensor:
    """Eq. 4.21."""
    x, y = (points - 31.5).unbind(-1)
    return ((1 + (40 * y.atan2(x)).cos()) / 2).unsqueeze(-3)


def chart(scale: int, noise: float) -> Experiment:
    """Frames of a blurred chart four times finer; the truth is the sharp chart, cut to the output's band."""
    scene, size = simulate.chart(512).double(), 128 * scale
    truth = torch.from_numpy(idctn(dctn(scene.numpy())[:, :size, :size])) * (scale / 4) ** 2

    def shoot(transforms: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        frames = sample(gaussian_blur(scene, 1.0), transform_points(transforms, pixel_grid((128, 128))), 4)
        return frames + torch.from_numpy(np.random.default_rng([seed, 1]).normal(0, noise, frames.shape)), truth

    return shoot


def scores(experiment: Experiment, scale: int, seeds: range = SEEDS) -> dict[str, float]:
    means = dict.fromkeys(METHODS, 0.0)
    for seed in seeds:
        frames, truth = experiment(shifts(seed), seed)
        for method in METHODS:
            means[method] += float(psnr(fuse(frames, shifts(seed), scale, method), truth)) / len(seeds)
    return means


def accuracy(missed: list[str]) -> Iterator[list[str]]:
    drawn, noise = simulate.star(1024, spokes=40).double(), 10 ** (-17 / 20)
    hard_star = partial(sample, drawn, fineness=16)
    for name, experiment, scale, seeds in (
        ("Cosine star, x4", star(cosine_star), 4, SEEDS),
        ("`simulate.star`, x4, point truth", star(hard_star), 4, SEEDS),
        ("`simulate.star`, x4, area truth", star(hard_star, torch.nn.functional.avg_pool2d(drawn, 4)), 4, SEEDS),
        ("Chart, x2", chart(2, noise), 2, range(1)),
        ("Chart, x4", chart(4, noise), 4, range(1)),
    ):
        found = scores(experiment, scale, seeds)
        # The hard star's point truth is itself aliased; docs/results/projection.md gives that row's ordering.
        held = name.startswith("Cosine") or name.endswith("area truth")
        if held and found["projection"] <= max(found["delaunay"], found["shift-and-add"] + 2):
            missed.append(name)
        yield [name, *(f"{found[method]:.2f}" for method in METHODS)]


def large_burst() -> tuple[Tensor, Tensor]:
    frames = torch.rand(16, 1, 256, 256, generator=torch.Generator().manual_seed(0))
    return frames, simulate.random_motion(16, (256, 256), "affine")


def run_projection() -> None:
    fuse(*large_burst(), 2, "projection")


def run_griddata() -> None:
    frames, transforms = large_burst()
    points = transform_points(transforms, pixel_grid((256, 256))).reshape(-1, 2)
    griddata(points.numpy(), frames.flatten().numpy(), ((pixel_grid((512, 512)) + 0.5) / 2 - 0.5).numpy())


def cpu_seconds(call: Callable[[], None]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def cost(missed: list[str]) -> Iterator[list[str]]:
    """CPU seconds, over all threads. It must run first, for the process's peak memory to be the projection's."""
    seconds = {"projection": cpu_seconds(run_projection)}
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    seconds["griddata"] = cpu_seconds(run_griddata)
    ratio = seconds["projection"] / seconds["griddata"]
    if ratio > 2 or gigabytes > 2:
        missed.append("cost")
    yield [
        "projection",
        f"{seconds['projection']:.1f}",
        f"{seconds['griddata']:.1f}",
        f"{ratio:.2f}",
        f"{gigabytes:.2f}",
    ]


def main() -> None:
    missed: list[str] = []
    columns = ["Method", "CPU seconds", "`griddata`", "Ratio", "Peak GB"]
    print_table("16 frames of 256 x 256 at x2", columns, cost(missed))
    print_table("PSNR in dB", ["Scene", *METHODS], accuracy(missed))
    if missed:
        sys.exit(f"missed the target: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
