"""The ways from aligned frames to an image, by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchsr._checks import check_choice, check_options
from torchsr.objectives import TotalVariation
from torchsr.operators import Operator, Polygon
from torchsr.operators.psf import as_psf
from torchsr.reconstruction import Estimate, adaptive_map, reconstruct


@dataclass(frozen=True, kw_only=True)
class Job:
    """The frames that are used, and what is known of them. The fields are the arguments of `adaptive_map`."""

    frames: Tensor
    transforms: Tensor
    scale: float
    psf: Any
    mask: Tensor | None
    refine: str | None
    widen: bool
    reference: int
    progress: Callable[[float], None] | None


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


METHODS: dict[str, Callable[..., Estimate]] = {
    "auto": _best,
    "fast": _fast,
    "map": _custom,
}
"""Each takes a `Job`, and its own options by keyword."""


def choose_method(name: str, options: Mapping[str, Any]) -> Callable[[Job], Estimate]:
    """The method with its options bound, once both are known to exist."""
    method = METHODS[check_choice(name, METHODS, "method")]
    check_options(options, method, name)
    return lambda job: method(job, **options)
