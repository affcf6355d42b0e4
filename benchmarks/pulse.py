"""Gilman's experiments VII to XIII: fusion by the pulse model, against its bound and its rivals; and its speed."""

import argparse
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.photos import PHOTOS, load_photo
from benchmarks.tables import print_table
from benchmarks.timing import median_seconds, peak_bytes
from torchsr import fuse, register, simulate
from torchsr.fusion import fit_optimal_weights
from torchsr.geometry import pixel_grid, shift_matrices, transform_points

# A frame pixel is the mean of this many photo pixels each way.
FACTOR = 8
TRIALS = 9
RIM = 6
RIVALS: dict[str, dict[str, Any]] = {
    "pulse": {"method": "pulse"},
    "polynomial, cubic": {"method": "polynomial", "degree": 3},
    "polynomial, quadratic": {"method": "polynomial", "degree": 2},
    **{name: {"method": name} for name in ("cubic-patch", "delaunay", "inverse-distance", "nearest")},
}


@dataclass(frozen=True)
class Trial:
    frames: Tensor
    transforms: Tensor
    truth: Tensor

    def fused(self, method: str = "pulse", **options: Any) -> Tensor:
        return fuse(self.frames, self.transforms, 2, method, **options)

    def optimal(self, order: int = 10) -> Tensor:
        return fit_optimal_weights(self.frames, self.transforms, self.truth, order=order).image

    def enlarged(self) -> Tensor:
        return fuse(self.frames[:1], self.transforms[:1], 2, "average", order=3)


def draw_trials(name: str, count: int, noise: float = 0, misregistration: float = 0) -> list[Trial]:
    """Bursts of `count` frames at distinct offsets, in gray levels; the truth has the frames' pixel aperture."""
    blurred = F.avg_pool2d(255 * load_photo(name), FACTOR, 1)
    height, width = (side // FACTOR - 2 for side in blurred.shape[1:])

    def sample(x: int, y: int, scale: int) -> Tensor:
        step = FACTOR // scale
        return blurred[:, FACTOR + y :: step, FACTOR + x :: step][:, : scale * height, : scale * width]

    generator, trials = torch.Generator().manual_seed(0), []
    for _ in range(TRIALS):
        cells = [0, *(1 + torch.randperm(FACTOR**2 - 1, generator=generator)[: count - 1]).tolist()]
        offsets = torch.tensor([divmod(cell, FACTOR) for cell in cells])
        offsets = (offsets + FACTOR // 2) % FACTOR - FACTOR // 2
        frames = torch.stack([sample(x, y, 1) for x, y in offsets.tolist()])
        frames = frames + noise * torch.randn(frames.shape, generator=generator)
        shifts = offsets / FACTOR + misregistration * torch.randn(offsets.shape, generator=generator)
        trials.append(Trial(frames, shift_matrices(shifts), sample(-FACTOR // 4, -FACTOR // 4, 2)))
    return trials


def median_rmse(trials: list[Trial], run: Callable[..., Tensor] = Trial.fused, **options: Any) -> str:
    errors = ((run(trial, **options) - trial.truth)[:, RIM:-RIM, RIM:-RIM] for trial in trials)
    return f"{statistics.median(float(error.square().mean().sqrt()) for error in errors):.2f}"


def comparison(photos: Sequence[str]) -> None:
    def rows() -> Iterator[list[str]]:
        yield ["optimal weights", *(median_rmse(trials, Trial.optimal) for trials in sets)]
        for name, options in RIVALS.items():
            yield [name, *(median_rmse(trials, **options) for trials in sets)]
        yield ["one frame, cubic spline", *(median_rmse(trials, Trial.enlarged) for trials in sets)]

    sets = [draw_trials(name, 10) for name in photos] + [draw_trials("camera", 4)]
    print_table("Ten frames, no noise: median RMSE", ["Method", *photos, "camera, 4 frames"], rows())


def sweeps() -> None:
    clean, orders = draw_trials("camera", 4), (2, 4, 6, 10, 14, 20)
    rows = [
        [name, *(median_rmse(clean, method, order=order) for order in orders)]
        for name, method in (("pulse", Trial.fused), ("optimal weights", Trial.optimal))
    ]
    print_table("Order (camera, 4 frames)", ["Order", *map(str, orders)], rows)

    gammas, rows = (0, 0.03, 0.1, 0.2, 0.4), []
    for noise in (0, 1, 2, 5, 10):
        trials = draw_trials("camera", 4, noise)
        fixed = (median_rmse(trials, smoothing=gamma) for gamma in gammas)
        chosen = median_rmse(trials), median_rmse(trials, noise=noise), median_rmse(trials, Trial.optimal)
        rows.append([str(noise), *fixed, *chosen])
    print_table(
        "Smoothing", ["Noise", *(f"γ = {gamma}" for gamma in gammas), "default", "noise given", "optimal"], rows
    )

    errors = (0, 0.007, 0.02, 0.06)
    rows = [
        [f"{noise}, {order}", *(median_rmse(draw_trials("camera", 4, noise, error), order=order) for error in errors)]
        for noise, order in ((0, 10), (1, 6), (1, 10), (1, 14), (5, 10))
    ]
    print_table("Registration error, in pixels along each axis", ["Noise, order", *map(str, errors)], rows)


def end_to_end() -> None:
    def rows() -> Iterator[list[str]]:
        for noise in (0, 2, 5):
            known = draw_trials("camera", 4, noise)
            found = [
                replace(trial, transforms=register(trial.frames, method="optimal-filter").transforms) for trial in known
            ]
            yield [str(noise), median_rmse(known), *(median_rmse(found, **RIVALS[name]) for name in names)]

    names = list(RIVALS)[:4]
    print_table("Registered by the 4 x 4 optimal filter", ["Noise", "pulse, true shifts", *names], rows())


def large_burst(motion: str) -> tuple[Tensor, Tensor]:
    frames = torch.rand(16, 1, 256, 256, generator=torch.Generator().manual_seed(0))
    return frames, simulate.random_motion(16, (256, 256), motion, seed=0)


def fuse_large(motion: str) -> None:
    fuse(*large_burst(motion), 2, "pulse")


def speed() -> None:
    from scipy.interpolate import griddata

    def rows() -> Iterator[list[str]]:
        targets = ((pixel_grid((512, 512)) + 0.5) / 2 - 0.5).numpy()
        # Timed once, since it takes as long as everything else here.
        frames, transforms = large_burst("affine")
        points = transform_points(transforms, pixel_grid((256, 256))).reshape(-1, 2).numpy()
        peer = median_seconds({"": partial(griddata, points, frames.flatten().numpy(), targets)}, 1)[""]
        yield ["`griddata`, affine", f"{peer:.2f}", "1.0", ""]
        for motion, repeats in (("affine", 1), ("translation", 3)):
            own = median_seconds({"": partial(fuse, *large_burst(motion), 2, "pulse")}, repeats)[""]
            peak = peak_bytes(partial(fuse_large, motion))
            yield [f"pulse, {motion}", f"{own:.2f}", f"{peer / own:.1f}", f"{peak / 1e9:.2f}"]

    print_table("16 frames of 256 x 256 at x2", ["Method", "Seconds", "Times faster", "Peak GB"], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("comparison", "sweeps", "end-to-end", "speed"))
    parser.add_argument("--photos", nargs="+", choices=PHOTOS, default=["camera"], help="for the comparison")
    arguments = parser.parse_args()
    parts: dict[str, Callable[[], None]] = {
        "comparison": partial(comparison, arguments.photos),
        "sweeps": sweeps,
        "end-to-end": end_to_end,
        "speed": speed,
    }
    for name in [arguments.only] if arguments.only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
