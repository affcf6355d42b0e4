"""Rochefort's comparison of observation models under rotation and zoom: `python -m benchmarks.rochefort`.

Exits with 1 if the models do not rank as in the paper, or the shears are too slow.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from statistics import mean

import torch
from torch import Tensor

import torchsr
from benchmarks.best_peers import climb
from benchmarks.photos import load_photo
from benchmarks.tables import print_table
from benchmarks.timing import median_seconds
from torchsr import simulate
from torchsr.geometry import resize_area, shift_matrices
from torchsr.objectives import Hyperbolic, SecondOrder
from torchsr.operators import Camera, ConvolveThenWarp, Polygon, TwoShear, WarpBlurDecimate

SIDE, SCALE, COUNT, DEGREES, ZOOM = 40, 2, 10, 20, 1.6
WHITE, THRESHOLD, ITERATIONS = 255, 10, 50
LEAST_GAINS = {("E&F0", "E&F1"): 3, ("E&F1", "TS0"): 1}
MOST_TIME_RATIO = 1.5

Model = Callable[..., Camera]
MODELS: dict[str, Model] = {
    "E&F0": partial(WarpBlurDecimate, order=0),
    "E&F1": partial(WarpBlurDecimate, order=1),
    "TS0": partial(TwoShear, order=0),
    "Polygon": Polygon,
}
OTHER_MODELS: dict[str, Model] = {
    "Convolve, then warp": ConvolveThenWarp,
    "E&F3": partial(WarpBlurDecimate, order=3),
    "TS1": partial(TwoShear, order=1),
    "TS3": partial(TwoShear, order=3),
}
CRITERIA = {
    "Quadratic": (SecondOrder(), None),
    "Quadratic, positive": (SecondOrder(), (0, math.inf)),
    "Hyperbolic": (Hyperbolic(THRESHOLD), None),
    "Hyperbolic, positive": (Hyperbolic(THRESHOLD), (0, math.inf)),
}


def receding_motion(side: int) -> Tensor:
    """A camera that turns and backs away at a steady rate, about the center of the first frame."""
    progress = torch.linspace(0, 1, COUNT, dtype=torch.float64)
    turns = torch.polar(1 + (ZOOM - 1) * progress, math.radians(DEGREES) * progress)
    linear = torch.stack([turns.real, -turns.imag, turns.imag, turns.real], 1).reshape(-1, 2, 2)
    center = linear.new_full((2,), (side - 1) / 2)
    transforms = shift_matrices(center - linear @ center)
    transforms[:, :2, :2] = linear
    return transforms


def scenes() -> dict[str, Tensor]:
    side = SCALE * SIDE
    face = load_photo("astronaut")[:, 32 : 32 + 2 * side, 144 : 144 + 2 * side]
    # Bars and digits from a chart made for frames of 128 pixels, as in the paper.
    bars = simulate.chart(256, bitonal=True)[:, 116 : 116 + side, 8 : 8 + side]
    return {"Photograph": WHITE * resize_area(face, (side, side)), "Chart": WHITE * bars}


def exact_frames(truth: Tensor, transforms: Tensor) -> Tensor:
    """The paper's scene is constant within pixels. The renderer interpolates, so it gets each pixel 16 x 16 times."""
    return simulate.render(truth.repeat_interleave(16, -1).repeat_interleave(16, -2), transforms, (SIDE, SIDE))


def best_psnrs(model: Model, frames: Tensor, transforms: Tensor, truth: Tensor, criteria: int = 4) -> list[float]:
    """The PSNR under each criterion at its best weight. Each solution starts from the one before."""
    camera = model(transforms, (SIDE, SIDE), SCALE)
    image = None

    def psnr(prior: torch.nn.Module, bounds: tuple[float, float] | None, weight: float) -> float:
        nonlocal image
        image = torchsr.reconstruct(
            camera,
            frames,
            prior=prior,
            weight=weight,
            solver="lbfgs",
            bounds=bounds,
            iterations=ITERATIONS,
            start=image,
        ).image
        return 10 * math.log10(WHITE**2 / float((image - truth).square().mean()))

    scores, weight = [], 1e-3
    for prior, bounds in list(CRITERIA.values())[:criteria]:
        score, weight = climb(partial(psnr, prior, bounds), weight)
        scores.append(score)
    return scores


def compare_quality() -> list[str]:
    """Print the PSNRs, and return what falls short."""
    transforms, rows, means, others = receding_motion(SIDE), [], {}, []
    for scene, truth in scenes().items():
        clean = exact_frames(truth, transforms)
        noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
        for variance in (0, 2):
            frames = clean + math.sqrt(variance) * noise
            scores = {name: best_psnrs(model, frames, transforms, truth) for name, model in MODELS.items()}
            means[scene, variance] = {name: mean(values) for name, values in scores.items()}
            table = zip(*([*values, mean(values)] for values in scores.values()), strict=True)
            for criterion, values in zip([*CRITERIA, "Mean"], table, strict=True):
                rows.append([f"{scene}, variance {variance}: {criterion.lower()}", *(f"{v:.1f}" for v in values)])
        if scene == "Photograph":
            others = [best_psnrs(model, clean, transforms, truth, 1)[0] for model in OTHER_MODELS.values()]
    print_table("PSNR in dB at the best weight", ["Case", *MODELS], rows)
    row = ["Photograph, variance 0: quadratic", *(f"{value:.1f}" for value in others)]
    print_table("Other models", ["Case", *OTHER_MODELS], [row])
    psnrs = means["Photograph", 0]
    return [
        f"{better} gains {psnrs[better] - psnrs[worse]:.1f} dB on {worse}, not {least}"
        for (worse, better), least in LEAST_GAINS.items()
        if not psnrs[better] - psnrs[worse] >= least
    ]


def forward_and_backward(model: Model, side: int, moving: bool) -> Callable[[], None]:
    transforms = receding_motion(side).requires_grad_(moving)
    camera = model(transforms, (side, side), SCALE)
    image = torch.rand(1, *camera.image_shape, generator=torch.Generator().manual_seed(0)).requires_grad_()

    def call() -> None:
        if moving:
            transforms.detach()[:, :2, 2] += 1e-3
        camera(image).square().sum().backward()

    call()
    return call


def compare_speed(side: int = 128) -> list[str]:
    """Print the times at the paper's size, and return what falls short."""
    rows, failures = [], []
    for case, moving, repeats in (("Fixed", False, 21), ("New at every call, with its gradient", True, 5)):
        seconds = median_seconds({n: forward_and_backward(MODELS[n], side, moving) for n in ("E&F1", "TS0")}, repeats)
        ratio = seconds["TS0"] / seconds["E&F1"]
        rows.append([case, *(f"{1000 * value:.1f}" for value in seconds.values()), f"{ratio:.2f}"])
        if ratio > MOST_TIME_RATIO:
            failures.append(f"TS0 takes {ratio:.2f} times as long as E&F1 (motion: {case.lower()})")
    print_table(
        f"Forward and backward in ms, {COUNT} frames of {side} x {side}", ["Motion", "E&F1", "TS0", "Ratio"], rows
    )
    return failures


if __name__ == "__main__":
    sys.exit("\n".join(compare_quality() + compare_speed()) or 0)
