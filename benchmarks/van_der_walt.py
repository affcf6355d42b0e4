"""Van der Walt and Herbst's comparison of the bilinear and polygon operators, and the polygon's speed.

Usage: python -m benchmarks.van_der_walt [--part quality|speed] [--picture FILE]
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

import torchsr
from benchmarks.photos import load_photo
from benchmarks.tables import print_table
from benchmarks.timing import median_seconds
from torchsr.geometry import pixel_grid, resize_area, transform_points
from torchsr.metrics import psnr
from torchsr.objectives import Damping
from torchsr.operators import Bilinear, Camera, Polygon, WarpedGaussian
from torchsr.plot import side_by_side
from torchsr.simulate import random_motion, render

SHAPE, COUNT, FINENESS, NOISE = (50, 50), 10, 9, 1 / 255
# The paper's one stated weight, from its figure 5.
DAMPING = 0.05
OPERATORS = {"bilinear": Bilinear, "warped Gaussian": WarpedGaussian, "polygon": Polygon}


class Experiment:
    """Ten frames of a photograph under known homographies, rendered by quadrature and by no operator."""

    def __init__(self) -> None:
        scene = load_photo("camera").double()
        margin = (scene.shape[-1] - FINENESS * SHAPE[0]) // 2
        self.view = scene[:, margin:-margin, margin:-margin]
        self.transforms = random_motion(COUNT, SHAPE, "homography", seed=0)
        frames = render(scene, self.transforms, SHAPE, fineness=FINENESS)
        noise = torch.randn(frames.shape, dtype=frames.dtype, generator=torch.Generator().manual_seed(0))
        self.frames = frames + NOISE * noise

    def solve(self, kind: type[Camera], scale: float, solver: str = "cg") -> tuple[Tensor, int]:
        """The paper's equation 4, about the mean of the enlarged frames: the image, and the iterations taken."""
        mean = Polygon(self.transforms, SHAPE, scale).backproject(self.frames)
        camera = kind(self.transforms, SHAPE, scale)
        result = torchsr.reconstruct(
            camera, self.frames, prior=Damping(mean), weight=DAMPING, solver=solver, iterations=1000, start=mean
        )
        if not result.converged:
            raise RuntimeError(f"{solver} did not converge: {result.reason}")
        return result.image, result.iterations

    def truth(self, image: Tensor) -> Tensor:
        return resize_area(self.view, image.shape[-2:])

    def score(self, image: Tensor) -> float:
        return float(psnr(image, self.truth(image)))


def ripple(image: Tensor) -> float:
    """The amplitude of a checkerboard that would match each 3 x 3 patch, rms in 1/255."""
    return 255 / 16 * float(image.diff(2, -1).diff(2, -2).square().mean().sqrt())


def quality(picture: str | None) -> None:
    experiment = Experiment()
    images = {(name, scale): experiment.solve(kind, scale)[0] for name, kind in OPERATORS.items() for scale in (1.8, 5)}
    rows = [
        [name, *(f"{experiment.score(images[name, s]):.2f}" for s in (1.8, 5)), f"{ripple(images[name, 5]):.2f}"]
        for name in OPERATORS
    ]
    print_table("Operators", ["Operator", "x1.8, dB", "x5, dB", "x5, ripple"], rows)
    print_table("Solvers, polygon", ["Solver", "x1.8, dB", "iterations", "x5, dB", "iterations"], _solvers(experiment))
    if picture:
        panels = {"one frame": experiment.frames[0, :, 8:28, 16:36]}
        panels |= {f"{name}, x5": images[name, 5][:, 40:140, 80:180] for name in ("bilinear", "polygon")}
        side_by_side(panels, value_range=(0, 1)).savefig(picture)


def _solvers(experiment: Experiment) -> Iterator[list[str]]:
    for solver in ("cg", "lsqr", "lbfgs"):
        results = (experiment.solve(Polygon, scale, solver) for scale in (1.8, 5))
        yield [solver, *(cell for image, steps in results for cell in (f"{experiment.score(image):.3f}", str(steps)))]


def speed(count: int = 16, side: int = 256, scale: int = 2) -> None:
    shape = (side, side)
    transforms = random_motion(count, shape, "homography", seed=0)
    image = load_photo("camera").requires_grad_()
    camera = Polygon(transforms, shape, scale)
    frames = camera(image).detach() + 0.1
    landed = transform_points(transforms, (pixel_grid(camera.image_shape) + 0.5) / scale - 0.5)
    grid = ((landed + 0.5) * (2 / side) - 1).float()

    def peer(image: Tensor) -> Tensor:
        warped = F.grid_sample(image.expand(count, -1, -1, -1), grid, padding_mode="border", align_corners=False)
        return F.avg_pool2d(warped, scale)

    def step(model: Callable[[Tensor], Tensor]) -> None:
        torch.autograd.grad(model(image), image, frames)

    calls = {"Polygon": partial(step, camera), "grid_sample and pooling": partial(step, peer)}
    median_seconds(calls, repeats=2)
    seconds = median_seconds(calls, repeats=15)
    rows = [[name, f"{1000 * time:.1f}", f"{time / seconds['Polygon']:.1f}"] for name, time in seconds.items()]
    print_table(f"Forward and backward, {count} frames of {side} x {side}, x{scale}", ["Model", "ms", "Ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=("quality", "speed"), help="run one part alone")
    parser.add_argument("--picture", help="a PNG file to write the reconstructions to")
    options = parser.parse_args()
    if options.part != "speed":
        quality(options.picture)
    if options.part != "quality":
        speed()
