"""The peers at their best: each setting is chosen by looking at the ground truth."""

from collections.abc import Callable
from functools import cache
from itertools import islice

from torch import Tensor

from benchmarks.cases import Case
from benchmarks.peer_alignment import ALIGNERS
from benchmarks.peer_reconstruction import drizzle, plain_pytorch
from torchsr.simulate import SimulatedBurst


def best_alignments(case: Case, burst: SimulatedBurst) -> dict[str, Tensor]:
    """Each aligner's most accurate transforms, given the true motion model."""
    return {
        name: min(
            (align(burst.frames, case.motion) for align in settings),
            key=lambda t: case.motion_error(t, burst),
        )
        for name, settings in ALIGNERS.items()
    }


def best_transforms(case: Case, burst: SimulatedBurst) -> Tensor:
    """The better aligner's transforms; the true ones under a zoom, which is beyond a local search."""
    if case.zoom_out:
        return burst.transforms
    return min(best_alignments(case, burst).values(), key=lambda found: case.motion_error(found, burst))


def best_drizzle(case: Case, burst: SimulatedBurst, transforms: Tensor) -> float:
    """The PSNR with the best size of drop."""
    images = (drizzle(burst.frames, transforms, case.scale, pixfrac) for pixfrac in (0.2, 0.4, 0.6, 0.8, 1))
    return max(case.psnr(image, burst) for image in images)


def best_plain_pytorch(case: Case, burst: SimulatedBurst, transforms: Tensor, rounds: int = 2) -> tuple[float, float]:
    """The PSNR and the weight of the prior at its best, stopping after the best of `rounds` of L-BFGS."""

    def psnr(weight: float) -> float:
        images = plain_pytorch(burst.frames, transforms, case.scale, weight, case.psf)
        return max(case.psnr(image, burst) for image in islice(images, rounds))

    return climb(psnr, start=1e-3 * case.noise)


def climb(score: Callable[[float], float], start: float) -> tuple[float, float]:
    """The highest score and its argument, doubling or halving `start` while that gains 0.005 or more."""
    score = cache(score)
    best = start
    for factor in (2, 0.5):
        while score(best * factor) > score(best) + 0.005:
            best *= factor
    return score(best), best
