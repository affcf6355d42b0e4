"""Frames in, a sharper image out."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsr._checks import check_choice, check_scale
from torchsr.estimation import estimate_blur
from torchsr.geometry import MOTION_MODELS
from torchsr.io import Burst
from torchsr.operators.psf import as_psf
from torchsr.pipeline.alignment import align
from torchsr.pipeline.cautions import warn_about
from torchsr.pipeline.conclusion import conclude
from torchsr.pipeline.intake import open_source
from torchsr.pipeline.job import Job
from torchsr.pipeline.memory import check_tile
from torchsr.pipeline.methods import Method
from torchsr.pipeline.result import Result
from torchsr.pipeline.survey import pilot_scene, prepare_and_realign, survey
from torchsr.pipeline.tiling import Recipe, solve_in_tiles
from torchsr.registration import methods as registration_methods

_ALIGNMENT_SHARE, _SURVEY_SHARE = 0.15, 0.25


def super_resolve(
    frames: Any,
    scale: float = 2,
    reference: int | str = 0,
    motion: str = "auto",
    transforms: Any = None,
    psf: Any = "auto",
    mask: Any = None,
    method: str = "auto",
    tile: int | None = None,
    executor: Executor | None = None,
    *,
    registration: str = "auto",
    region: Sequence[int] | None = None,
    robust: bool = True,
    linear: bool = False,
    white_level: float | None = None,
    bayer: str | None = None,
    develop: bool = True,
    operator: Callable[..., Any] | None = None,
    misfit: Callable[..., Tensor] | None = None,
    prior: Callable[[Tensor], Tensor] | None = None,
    weight: float | None = None,
    options: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Result:
    """Turn slightly shifted frames of one scene into one sharper, larger image.

    Args:
        frames: `(K, C, H, W)` or `(K, H, W)` as a tensor or an array, a list of frames, or a `Burst`.
            Floats keep their units; integers become 0..1.
        scale: Any real number from 1: a side of the result has `round(scale * H)` pixels.
        reference: The index of the frame whose view the result has, or "sharpest".
        motion: "translation", "euclidean", "similarity", "affine" or "homography"; or "auto" for the
            simplest that the data support; or "flow" for smooth local motion, as from parallax or turbulence.
        transforms: Known motion, `(K, 3, 3)`, from each frame to the result's view. It skips registration
            and is returned unchanged. A frame whose matrix is all NaN is left out.
        psf: Optics blur beyond the pixel's own area: "auto", 0, a Gaussian sigma in frame pixels, or a kernel on
            the result's grid.
        mask: `(K, H, W)`, true or positive where a pixel counts. Pixels that are not finite never count.
        method: "auto" for the best result; "fast"; any name in `fusion.METHODS` or
            `reconstruction.CLASSICAL_METHODS`; or "map" for a problem of your own, which any of the next four
            arguments also selects.
        tile: The side of a tile in frame pixels. By default large scenes are tiled so as to bound memory.
        executor: Runs the tiles, if there are any: a thread or process pool, or Dask's `client.get_executor()`.
        registration: How to measure the motion: any name in `registration.METHODS`.
        region: `(left, top, width, height)` in the reference. What lies there is tracked through the burst, and
            the result shows it alone.
        robust: Even out exposure, leave out blurred frames, and drop passing objects and clipped pixels.
        linear: Solve in linear light: decode sRGB first, and encode the result again.
        white_level: The value at which pixels clip; by default that of the files or the integer type.
        bayer: The frames are mosaics of this pattern, such as "RGGB", and the result is RGB. Raw files say so
            themselves.
        develop: Give the result of raw files their white balance, and sRGB's colors and curve.
        operator: A camera class, or a function `(transforms, frame_shape, scale, psf=...)` that builds an
            operator. By default `Polygon`.
        misfit: The data term; by default `L2()`.
        prior: Any module or function from an image to a number; by default `TotalVariation()`.
        weight: The prior's; by default chosen by held-out pixels.
        options: Further settings of the method, by name.
        device: Where to work and leave the result; by default where the frames are.
        progress: Called with the name of the stage and the share of the work that is done.

    Returns:
        The image and its diagnostics, which carry no gradient. A frame that cannot be aligned is left out,
        with a warning.

    Raises:
        MemoryError: Before any work, if the job cannot fit.
    """
    scale, tile = check_scale(scale), check_tile(tile)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be an instance of concurrent.futures.Executor, not {executor!r}")
    terms = {"operator": operator, "misfit": misfit, "prior": prior, "weight": weight}
    terms = {name: term for name, term in terms.items() if term is not None}
    chosen = Method("map" if terms and method == "auto" else method, {**(options or {}), **terms})
    motion = chosen.motion(motion)
    check_choice(registration, registration_methods.METHODS, "registration")
    finds_blur = isinstance(psf, str) and psf == "auto"
    if not finds_blur:
        as_psf(psf, scale)
    report = progress or (lambda stage, share: None)

    report("reading", 0)
    source, window, load = open_source(
        frames,
        mask,
        scale,
        region=region,
        tile=tile,
        bayer=bayer,
        white_level=white_level,
        linear=linear,
        device=device,
    )
    with torch.no_grad(), torch.autocast(source.device.type, enabled=False):
        report("aligning", 0)
        aligned = align(source, reference, motion, transforms, window, registration)
        report("measuring", _ALIGNMENT_SHARE)
        found, side = survey(aligned, robust=robust), load.tile_side(tile)
        if load.fits_whole:
            found, aligned, job = prepare_and_realign(found, aligned, motion, registration)
            model = aligned.motion if aligned.motion in MOTION_MODELS else None
            job = replace(job, refine=model, widen=motion == "auto")
        else:
            # Motion measured on a part would not hold for the rest, and large frames register well as they are.
            job = Job.prepare(found.scene.cut(found.scene.typical_window(load.tile_side(None) or 0)), found.screening)
        pilot = None
        if finds_blur or chosen.needs_pilot:
            part = pilot_scene(found)
            whole = load.fits_whole and part is found.scene
            pilot = (job if whole else Job.prepare(part, found.screening)).solve(refine=job.refine, widen=False)
            if finds_blur:
                psf = estimate_blur(pilot.image, 2, noise=pilot.noise, count=len(found.kept)) * chosen.takes_psf

        def advance(share: float) -> None:
            report("reconstructing", _SURVEY_SHARE + (1 - _SURVEY_SHARE) * share)

        job = replace(job, scale=scale, psf=psf)
        if side is None:
            estimate = chosen(replace(job, progress=advance), pilot)
        else:
            chosen, like = (chosen, pilot) if pilot is not None and chosen.needs_pilot else chosen.calibrate(job)
            scene = (
                replace(found.scene, transforms=like.transforms)
                if job.refine and not chosen.needs_pilot
                else found.scene
            )
            recipe = Recipe(method=chosen, screening=found.screening, like=like, scale=scale, psf=psf)
            image = solve_in_tiles(scene, recipe, side, executor, advance)
            estimate = replace(like, image=image, transforms=scene.transforms)
        files = frames if isinstance(frames, Burst) else None
        result = conclude(estimate, aligned, found, scale, psf, files, develop=develop)
    warn_about(result)
    return result
