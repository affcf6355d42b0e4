"""A scene solved in overlapping tiles, here or on an executor, and blended together."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import torch
from torch import Tensor

from torchsr.estimation import Screening
from torchsr.geometry import jacobians, resize_area, resize_matrix, scaled_shape, shift_matrices
from torchsr.operators.psf import as_psf
from torchsr.pipeline.job import Job
from torchsr.pipeline.methods import Method
from torchsr.pipeline.scene import Scene, Window
from torchsr.reconstruction import Estimate
from torchsr.reconstruction.fit import MARGIN

# In frame pixels: how far a tile reaches past its own part, and how far of that it is blended with its neighbor.
_OVERLAP, _BLEND = 8, 2
_BYTES_IN_FLIGHT, _MOST_IN_FLIGHT = 3e8, 512


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What all tiles share: everything that was measured once for the whole burst."""

    method: Method
    screening: Screening | None
    like: Estimate
    scale: float
    psf: Any


def solve_tile(piece: Scene, recipe: Recipe) -> Tensor:
    """One task. Its arguments hold no pixel beyond the tile's."""
    with torch.no_grad(), torch.autocast(piece.source.device.type, enabled=False):
        job = replace(Job.prepare(piece, recipe.screening), scale=recipe.scale, psf=recipe.psf, like=recipe.like)
        return recipe.method(job, recipe.like).image


def solve_in_tiles(
    scene: Scene, recipe: Recipe, side: int, executor: Executor | None, progress: Callable[[float], None]
) -> Tensor:
    """The image `(C, sH, sW)`, from tiles of at most `side` x `side` frame pixels and their overlaps."""
    shape, output_shape = scene.source.shape, scaled_shape(scene.source.shape, recipe.scale)
    overlap = _overlap(scene, recipe, side)
    axes = (_spans(length, size, side, overlap, recipe.scale) for length, size in zip(shape, output_shape, strict=True))
    tiles = list(product(*axes))
    image = recipe.like.image.new_zeros(len(recipe.like.image), *output_shape)
    # A task must not carry the image that its settings were measured on.
    recipe = replace(recipe, like=replace(recipe.like, image=image.new_zeros(0)))
    # The default method can hand over its latent image, which is then cut exactly as the whole one would be.
    latent = recipe.method.name in ("auto", "fast") and recipe.scale != int(recipe.scale)
    if latent:
        scales = (output_shape[0] / shape[0], output_shape[1] / shape[1])
        recipe = replace(recipe, scale=recipe.like.plan.rounds[-1].grid, psf=as_psf(recipe.psf, scales))
    pieces = (_cut(scene, rows, columns, None if latent else output_shape) for rows, columns in tiles)
    solved = (solve_tile(piece, recipe) for piece in pieces) if executor is None else _gather(executor, pieces, recipe)
    try:
        for done, ((rows, columns), part) in enumerate(zip(tiles, solved, strict=True), 1):
            if latent:
                box = [
                    span.box(recipe.scale * old / new, recipe.scale)
                    for span, old, new in zip((rows, columns), shape, output_shape, strict=True)
                ]
                part = resize_area(part, (len(rows.share), len(columns.share)), box=box)
            image[:, rows.output, columns.output].addcmul_(
                part.to(image), rows.share.to(image)[:, None] * columns.share.to(image)
            )
            progress(done / len(tiles))
    finally:
        solved.close()
    return image


@dataclass(frozen=True)
class _Span:
    """A tile along one axis: its pixels in the view and in the output, and its share of the latter."""

    view: slice
    output: slice
    share: Tensor

    def box(self, per_output: float, per_view: float) -> tuple[float, float]:
        """Where its output begins and ends in an image of its view, given that image's pixels per pixel of each."""
        origin = self.view.start * per_view
        return self.output.start * per_output - origin, self.output.stop * per_output - origin


def _spans(length: int, output_length: int, side: int, overlap: int, scale: float) -> list[_Span]:
    count = math.ceil(length / side)
    edges = [round(length * index / count) for index in range(count + 1)]
    centers = (torch.arange(output_length, dtype=torch.float64, device="cpu") + 0.5) * length / output_length

    def past(edge: int) -> Tensor:
        if edge in (0, length):
            return torch.full_like(centers, edge == 0)
        return ((centers - edge) / (2 * _BLEND) + 0.5).clamp(0, 1)

    spans = []
    for start, stop in pairwise(edges):
        # An even start lets a mosaic's last piece reach the frame's end.
        view = slice(max(start - overlap, 0) // 2 * 2, min(stop + overlap, length))
        size = round(scale * (view.stop - view.start))
        first = output_length - size if view.stop == length else round(view.start * output_length / length)
        output = slice(first := min(first, output_length - size), first + size)
        spans.append(_Span(view, output, (past(start) - past(stop))[output]))
    return spans


def _overlap(scene: Scene, recipe: Recipe, side: int) -> int:
    """Wider where the optics blur, and where frames are turned or zoomed so that their pieces miss the corners."""
    linear = torch.linalg.inv(jacobians(scene.transforms, scene.source.shape))
    spread = float(linear.abs().sum(-1).max()) - 1
    optics = as_psf(recipe.psf, recipe.scale)
    reach = 0 if optics is None else max(optics((1, 1)).shape) - 1
    return _OVERLAP + reach + round(min(max(spread, 0), 1) * (min(side, max(scene.source.shape)) / 2 + _OVERLAP))


def _cut(scene: Scene, rows: _Span, columns: _Span, output_shape: tuple[int, int] | None) -> Scene:
    (top, height), (left, width) = ((span.view.start, span.view.stop - span.view.start) for span in (rows, columns))
    # At the scene's edge, the pieces lean outward to hold the pixels just beyond it, as the whole frames do.
    down, across = (
        MARGIN * ((span.view.stop == side) - (span.view.start == 0))
        for span, side in zip((rows, columns), scene.source.shape, strict=True)
    )
    piece, device = scene.cut(Window(left, top, width, height), (across, down)), scene.transforms.device
    if output_shape is None:
        return piece
    # At a fractional scale the tile's pixels must still be the output's, so its view moves by a fraction.
    corner, origin = (
        shift_matrices(scene.transforms.new_tensor(p))
        for p in ([left, top], [-columns.output.start, -rows.output.start])
    )
    to_output = origin @ resize_matrix(scene.source.shape, output_shape, device=device) @ corner
    to_view = resize_matrix((len(rows.share), len(columns.share)), (height, width), device=device)
    return replace(piece, transforms=to_view @ to_output @ piece.transforms)


def _gather(executor: Executor, pieces: Iterator[Scene], recipe: Recipe) -> Generator[Tensor, None, None]:
    """Results in order, with only so many tasks out at a time as memory allows."""
    pending: deque[Future[Tensor]] = deque()
    try:
        for piece in pieces:
            pending.append(executor.submit(solve_tile, piece, recipe))
            size = piece.source.pixels.nbytes + 4 * piece.source.pixels[0].numel() * recipe.scale**2
            if len(pending) >= min(max(_BYTES_IN_FLIGHT / size, 2), _MOST_IN_FLIGHT):
                yield _await(pending)
        while pending:
            yield _await(pending)
    finally:
        for future in pending:
            future.cancel()


def _await(pending: deque[Future[Tensor]]) -> Tensor:
    result = pending[0].result()
    pending.popleft()
    return result
