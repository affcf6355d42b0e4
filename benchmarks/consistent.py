"""Consistent against pairwise registration (Sánchez-Beato, sections 3.4 to 3.6): `python -m benchmarks.consistent`."""

import statistics
import time
from collections.abc import Iterator
from functools import cache
from typing import Any

import torch

from benchmarks.photos import PHOTOS, load_photo
from benchmarks.tables import print_table
from torchsr import register, simulate, super_resolve
from torchsr.metrics import motion_error, psnr

SHAPE = (56, 80)
FINENESS = 6
NOISE = 1 / 255
SEEDS = 6
SCENES = (*PHOTOS, "brick", "grass")
METHODS: dict[str, dict[str, Any]] = {
    "Lucas-Kanade": {"method": "lucas-kanade"},
    "Consistent": {"method": "consistent"},
    "Incremental, M = 4": {"method": "consistent", "options": {"form": "incremental", "anchors": 4}},
    "Fixed, M = 4": {"method": "consistent", "options": {"form": "fixed", "anchors": 4}},
    "Farsiu": {"method": "farsiu"},
}


@cache
def shoot(photo: str, motion: str, seed: int, count: int = 6) -> simulate.SimulatedBurst:
    """Frames with box pixels and no optical blur, shifted by up to 2 pixels and turned by up to 1 degree."""
    seed += SEEDS * SCENES.index(photo)
    moves = simulate.random_motion(count, SHAPE, motion, degrees=1, seed=seed)
    return simulate.burst(load_photo(photo), count, SHAPE, transforms=moves, noise=NOISE, fineness=FINENESS, seed=seed)


def squared_error(photo: str, motion: str, model: str, arguments: dict[str, Any]) -> float:
    bursts = (shoot(photo, motion, seed) for seed in range(SEEDS))
    errors = (motion_error(register(b.frames, model, **arguments).transforms, b.transforms, SHAPE) for b in bursts)
    return statistics.mean(float(error) ** 2 for error in errors)


def accuracy(motion: str, model: str) -> Iterator[list[str]]:
    errors = torch.tensor([[squared_error(p, motion, model, a) for a in METHODS.values()] for p in SCENES])
    for name, row in zip((*SCENES, "all"), (*errors, errors.mean(0)), strict=True):
        yield [name, *(f"{error.sqrt():.4f} ({error / row[0] - 1:+.0%})" for error in row)]


def final_image() -> Iterator[list[str]]:
    for photo in SCENES:
        burst = shoot(photo, "translation", 0)
        found = (register(burst.frames, "translation", method).transforms for method in ("lucas-kanade", "consistent"))
        images = (super_resolve(burst.frames, 2, transforms=t).image for t in (*found, burst.transforms))
        yield [photo, *(f"{psnr(image, burst.truth, border=8):.2f}" for image in images)]


def scaling() -> Iterator[list[str]]:
    burst = shoot("camera", "translation", 0, 200)
    seconds: dict[int, list[float]] = {20: [], 200: []}
    errors = {}
    for count in [*seconds] * 3:
        start = time.process_time()
        found = register(burst.frames[:count], "translation", "consistent", options={"form": "fixed"})
        seconds[count].append(time.process_time() - start)
        errors[count] = motion_error(found.transforms, burst.transforms[:count], SHAPE)
    for count, times in seconds.items():
        yield [str(count), f"{min(times):.3f}", f"{min(times) / min(seconds[20]):.1f}", f"{errors[count]:.4f}"]


def main() -> None:
    for motion, model in (("translation", "translation"), ("translation", "affine"), ("euclidean", "affine")):
        title = f"RMS error in pixels (change in squared error): {motion} motion, {model} model"
        print_table(title, ["Photograph", *METHODS], accuracy(motion, model))
    print_table("PSNR in dB at scale 2", ["Photograph", "Lucas-Kanade", "Consistent", "True motion"], final_image())
    print_table("The fixed form", ["Frames", "CPU seconds", "Ratio", "RMS error"], scaling())


if __name__ == "__main__":
    main()
