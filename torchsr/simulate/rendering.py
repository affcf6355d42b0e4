"""Frames integrated from a fine scene by supersampling.

This shares no code with `torchsr.operators`, so that it is a fair test of them.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsr._checks import as_transforms, check_shape, working_dtype
from torchsr.geometry import resize_matrix, shift_matrices, transform_grid, transform_points
from torchsr.geometry.flow import as_displacement, resize_displacement
from torchsr.simulate._arguments import as_scene, check_amount

_SAMPLES_PER_SCENE_PIXEL = 2
_LEAST_SAMPLES = 4
_MOST_SAMPLES = 256
_SAMPLES_PER_BAND = 2**18
_PSF_REACH = 4  # sigmas


def render(
    scene: Any,
    transforms: Any,
    frame_shape: Sequence[int],
    *,
    flow: Any = None,
    psf: float = 0,
    fineness: float | None = None,
) -> Tensor:
    """What a camera without noise sees of `scene`: frames `(K, C, H, W)`.

    `frame_k[p] = ∫ (box * gaussian)(q - p) · scene(transforms[k] q) dq`, where the box is the pixel's own
    area. The scene is bilinear between its pixels, mirrored beyond its edges, and centered on the
    reference frame.

    Args:
        scene: `(C, h, w)` or `(h, w)`, several times finer than a frame.
        transforms: `(K, 3, 3)`, from a pixel of each frame to a pixel of the reference frame.
        frame_shape: `(H, W)`.
        flow: `(K, 2, h, w)`, local motion as in `geometry.Flow`, which is added to `q` before the transform.
        psf: The sigma of Gaussian optics, in frame pixels.
        fineness: Scene pixels to the side of a reference pixel. By default the frame just fits the scene.
    """
    scene = as_scene(scene)
    shape = check_shape(frame_shape, "frame_shape")
    psf = check_amount(psf, "psf")
    to_scene = place_frame(scene, shape, fineness) @ as_transforms(transforms).to(scene.device)
    if flow is None:
        return torch.stack([integrate(scene, matrix, shape, psf) for matrix in to_scene])
    fields = resize_displacement(as_displacement(flow, len(to_scene), "flow").to(scene.device), shape)
    return torch.stack([integrate(scene, m, shape, psf, field) for m, field in zip(to_scene, fields, strict=True)])


def place_frame(scene: Tensor, frame_shape: Sequence[int], fineness: float | None) -> Tensor:
    """The `(3, 3)` map from reference pixels to scene pixels."""
    (height, width), (scene_height, scene_width) = frame_shape, scene.shape[1:]
    if fineness is None:
        fineness = min(scene_height / height, scene_width / width)
    if check_amount(fineness, "fineness") == 0:
        raise ValueError("fineness must be above 0: it is the number of scene pixels to a frame pixel")
    rows = [
        [fineness, 0, (scene_width - 1 - fineness * (width - 1)) / 2],
        [0, fineness, (scene_height - 1 - fineness * (height - 1)) / 2],
        [0, 0, 1],
    ]
    return torch.tensor(rows, dtype=torch.float64, device=scene.device)


def integrate(scene: Tensor, to_scene: Tensor, shape: Sequence[int], psf: float, flow: Tensor | None = None) -> Tensor:
    """One view `(C, H, W)` by the midpoint rule; `to_scene` `(3, 3)` maps its pixels, plus `flow`, to the scene's."""
    source = scene.to(working_dtype(scene.dtype))[None]
    samples = _samples_per_side(to_scene, shape)
    margin = math.ceil(_PSF_REACH * psf * samples)
    weights = _pixel_response(samples, margin, psf).to(source)
    height, width = (side * samples + 2 * margin for side in shape)
    # Seen as a grid, grid_sample's range of -1..1 is 2 x 2 pixels, shifted by half of one.
    to_range = shift_matrices(to_scene.new_full((2,), -0.5)) @ resize_matrix(
        scene.shape[1:], (2, 2), device=scene.device
    )
    to_pixels = resize_matrix((samples, samples), (1, 1), device=scene.device)
    from_samples = to_range @ to_scene @ to_pixels if flow is None else to_pixels

    def pool(values: Tensor, dim: int) -> Tensor:
        return (values.unfold(dim, len(weights), samples) * weights).sum(-1)

    bands = []
    rows = max(1, _SAMPLES_PER_BAND // width)
    for top in range(0, height, rows):
        band = from_samples @ shift_matrices(to_scene.new_tensor([[-margin, top - margin]]))
        grid = torch.stack(transform_grid(band, (min(rows, height - top), width), dtype=source.dtype), -1)
        if flow is not None:
            places = (2 * grid + 1) / grid.new_tensor([shape[1], shape[0]]) - 1
            moves = F.grid_sample(flow[None].to(grid), places, padding_mode="border", align_corners=False)
            grid = transform_points((to_range @ to_scene)[None], (grid + moves.permute(0, 2, 3, 1))[0])
        bands.append(pool(F.grid_sample(source, grid, padding_mode="reflection", align_corners=False)[0], 2))
    return pool(torch.cat(bands, 1), 1).to(scene.dtype)


def _samples_per_side(to_scene: Tensor, shape: Sequence[int]) -> int:
    """Enough samples along a pixel's side to miss no scene pixel, even where the view is most stretched."""
    height, width = shape
    corners = to_scene.new_tensor([[0, 0], [width, 0], [0, height], [width, height]]) - 0.5
    landed = transform_points(to_scene[None], corners + to_scene.new_tensor([[[0, 0]], [[1, 0]], [[0, 1]]]))
    stretch = float((landed[0, 1:] - landed[0, :1]).detach().norm(dim=-1).nan_to_num(math.inf).max())
    return math.ceil(min(max(_SAMPLES_PER_SCENE_PIXEL * stretch - 1e-6, _LEAST_SAMPLES), _MOST_SAMPLES))


def _pixel_response(samples: int, margin: int, psf: float) -> Tensor:
    """The pixel's box convolved with the Gaussian, at the samples along one axis."""
    at = (torch.arange(-margin, samples + margin, dtype=torch.float64, device="cpu") + 0.5) / samples
    response = torch.special.ndtr(at / psf) - torch.special.ndtr((at - 1) / psf) if psf else torch.ones_like(at)
    return response / response.sum()
