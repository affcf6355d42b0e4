"""The ways from aligned frames to an image, by name."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchsr import fusion
from torchsr._checks import check_choice, check_options
from torchsr.objectives import TotalVariation
from torchsr.operators import Operator, Polygon
from torchsr.operators.psf import as_psf
from torchsr.pipeline.direct import DEBLURRING, fuse_and_deblur
from torchsr.pipeline.job import Job
from torchsr.reconstruction import CLASSICAL_METHODS, Estimate, adaptive_map, classical, reconstruct


def _best(job: Job) -> Estimate:
    return adaptive_map(**vars(job))


def _fast(job: Job) -> Estimate:
    return adaptive_map(**vars(job), fast=True)


def _custom(
    job: Job,
    *,
    operator: Callable[..., Any] = Polygon,
    misfit: Callable[..., Tensor] | None = None,
    prior: Callable[[Tensor], Tensor] | None = None,
    weight: float | str = "auto",
    solver: Any = "auto",
    bounds: Any = None,
    iterations: int | None = None,
) -> Estimate:
    """The caller's own problem on the output's grid, with the default method's motion and noise."""
    if isinstance(operator, Operator):
        raise TypeError("operator must be a camera's class, such as Polygon: for a built one, use torchsr.reconstruct")
    pilot = _best(replace(job, progress=None))
    blur = {} if as_psf(job.psf, job.scale) is None else {"psf": job.psf}
    solved = reconstruct(
        operator(pilot.transforms, tuple(job.frames.shape[-2:]), job.scale, **blur),
        job.frames,
        misfit=misfit,
        prior=TotalVariation() if prior is None else prior,
        weight=weight,
        weights=job.mask,
        start=pilot.image,
        solver=solver,
        bounds=bounds,
        iterations=iterations,
    )
    return replace(pilot, image=solved.image)


def _classical(job: Job, method: str, **options: Any) -> Estimate:
    noise = job.measure_noise()
    image = classical(job.frames, job.transforms, job.scale, method, psf=job.psf, mask=job.mask, noise=noise, **options)
    return job.conclude(image, noise)


_OWN: dict[str, Callable[..., Estimate]] = {"auto": _best, "fast": _fast, "map": _custom}
METHODS = (*_OWN, *fusion.METHODS, *CLASSICAL_METHODS)


def choose_method(name: str, options: Mapping[str, Any]) -> Callable[[Job], Estimate]:
    """The method with its options bound, once both are known to exist."""
    if check_choice(name, METHODS, "method") in _OWN:
        return partial(_OWN[name], **check_options(options, _OWN[name], name))
    if name in CLASSICAL_METHODS:
        return partial(_classical, method=name, **check_options(options, CLASSICAL_METHODS[name], name))
    check_options(options, fusion.METHODS[name].function, name, also=("deblur", "median"))
    check_choice(options.get("deblur", "none"), DEBLURRING, "deblur")
    return partial(fuse_and_deblur, method=name, **options)
