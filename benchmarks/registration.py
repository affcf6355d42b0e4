"""Every registration method beside ECC and TurboReg: python -m benchmarks.registration [PICTURE.png]"""

import sys
from collections.abc import Callable, Iterator
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsr
from benchmarks.cases import Case
from benchmarks.peer_alignment import ecc, turboreg
from benchmarks.photos import PHOTOS, load_photo
from benchmarks.tables import print_table
from benchmarks.timing import median_seconds
from torchsr import simulate
from torchsr.geometry import shift_matrices
from torchsr.metrics import motion_error
from torchsr.registration import METHODS

Aligner = Callable[[Tensor, str], Tensor]
SHAPE = (72, 96)
OFFSETS = torch.linspace(0, 1, 11, dtype=torch.float64)
NOISES = (0, 1, 2, 4, 8, 16)


def _ours(frames: Tensor, motion: str, method: str) -> Tensor:
    return torchsr.register(frames, motion, method).transforms


ALIGNERS: dict[str, Aligner] = {name: partial(_ours, method=name) for name in METHODS}
PEERS: dict[str, Aligner] = {"OpenCV ECC": ecc, "TurboReg": turboreg}


def error_rows() -> Iterator[list[str]]:
    small = [
        [
            simulate.burst(load_photo(p), 8, SHAPE, motion=m, noise=1 / 255, fineness=5, seed=n)
            for n, p in enumerate(PHOTOS)
        ]
        for m in ("translation", "affine")
    ]
    large = {m: next(Case(m, 2, count=16, side=256, fineness=3).bursts()) for m in ("translation", "affine")}
    for name, align in (ALIGNERS | PEERS).items():
        row, models = [name], METHODS[name].models if name in METHODS else large
        for bursts, motion in zip(small, large, strict=True):
            if motion not in models:
                row += ["", "", ""]
                continue
            error = sum(float(motion_error(align(b.frames, motion), b.transforms, SHAPE)) for b in bursts) / len(bursts)
            call = partial(align, large[motion].frames, motion)
            large_error = float(motion_error(call(), large[motion].transforms, (256, 256)))
            repeats = 1 if name in ("features", "TurboReg") else 3
            seconds = median_seconds({name: call, "ECC": partial(ecc, large[motion].frames, motion)}, repeats)
            row += [f"{error:.4f}", f"{large_error:.4f}", f"{seconds[name] / seconds['ECC']:.2f}"]
        yield row


def shift_errors(align: Aligner, frames: Tensor, shifts: Tensor) -> Tensor:
    """The error in x of every frame but the first."""
    return align(frames, "translation")[1:, 0, 2] - shifts[1:, 0]


def draw(path: str) -> None:
    scene, generator = load_photo("camera"), torch.Generator().manual_seed(0)
    sweep = torch.stack([torch.cat([OFFSETS[:1], OFFSETS]), torch.zeros(len(OFFSETS) + 1)], 1)
    swept = simulate.render(scene, shift_matrices(sweep), SHAPE, fineness=5)
    pair = torch.tensor([[0, 0], [0.3, 0.2]], dtype=torch.float64)
    clean = simulate.render(scene, shift_matrices(pair), SHAPE, fineness=5)
    draws = torch.randn(8, *clean.shape, generator=generator) / 255

    figure = Figure(figsize=(13, 4), layout="constrained")
    by_offset, bias, spread = figure.subplots(1, 3)
    for name, align in (ALIGNERS | PEERS).items():
        style = {"label": name, "linestyle": "--" if name in PEERS else "-", "marker": "."}
        by_offset.plot(OFFSETS, shift_errors(align, swept, sweep), **style)
        # Fresh noise in the reference too, since its share of the error is the same for a whole burst.
        errors = torch.stack([torch.cat([shift_errors(align, clean + n * d, pair) for d in draws]) for n in NOISES])
        bias.plot(NOISES, errors.mean(1), **style)
        spread.plot(NOISES[1:], errors.std(1)[1:], **style)
    by_offset.set(xlabel="true shift, px", ylabel="bias, px", title="Bias without noise")
    bias.set(xlabel="noise, gray levels", ylabel="bias, px", title="Bias at a shift of 0.3 px")
    spread.set(xlabel="noise, gray levels", ylabel="standard deviation, px", title="Spread", yscale="log")
    for axes in (by_offset, bias):
        axes.set_yscale("symlog", linthresh=0.01)
    figure.legend(*bias.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=75)


def main() -> None:
    columns = [f"{motion}, {what}" for motion in ("Shift", "Affine") for what in ("small", "large", "time")]
    print_table("RMS error in pixels, and time as a multiple of ECC's", ["Method", *columns], error_rows())
    if len(sys.argv) > 1:
        draw(sys.argv[1])


if __name__ == "__main__":
    main()
