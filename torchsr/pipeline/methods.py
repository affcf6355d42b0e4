"""The ways from aligned frames to an image, by name."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchsr import fusion
from torchsr._checks import check_choice, check_options
from torchsr.geometry import MOTION_MODELS
from torchsr.objectives import TotalVariation
from torchsr.operators import Operator, Polygon, TwoShear
from torchsr.operators.psf import as_psf
from torchsr.pipeline.direct import DEBLURRING, fuse_and_deblur
from torchsr.pipeline.job import Job
from torchsr.reconstruction import CLASSICAL_METHODS, Estimate, Reconstruction, classical, reconstruct


def _best(job: Job) -> Estimate:
    return job.solve()


def _fast(job: Job) -> Estimate:
    return job.solve(fast=True)


def _custom(job: Job, **options: Any) -> Estimate:
    pilot = job.solve(progress=None)
    return replace(pilot, image=_solve_custom(job, pilot, **options).image)


def _solve_custom(
    job: Job,
    pilot: Estimate,
    *,
    operator: Callable[..., Any] = Polygon,
    misfit: Callable[..., Tensor] | None = None,
    prior: Callable[[Tensor], Tensor] | None = None,
    weight: float | str = "auto",
    solver: Any = "auto",
    bounds: Any = None,
    iterations: int | None = None,
) -> Reconstruction:
    """The caller's own problem on the output's grid, with the default method's motion and noise."""
    blur = {} if as_psf(job.psf, job.scale) is None else {"psf": job.psf}
    return reconstruct(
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


def _classical(job: Job, pilot: Estimate, method: str, **options: Any) -> Estimate:
    image = classical(
        job.frames, job.transforms, job.scale, method, psf=job.psf, mask=job.mask, noise=pilot.noise, **options
    )
    return job.conclude(image, pilot)


_OWN: dict[str, Callable[..., Estimate]] = {"auto": _best, "fast": _fast, "map": _custom}
METHODS = (*_OWN, *fusion.METHODS, *CLASSICAL_METHODS)


def option_parameters(method: str) -> dict[str, inspect.Parameter]:
    """The options that a method takes."""
    functions: list[Callable[..., Any]]
    if method in fusion.METHODS:
        functions = [fusion.METHODS[method].function, fuse_and_deblur]
    else:
        functions = [(_OWN | CLASSICAL_METHODS | {"map": _solve_custom})[method]]
    parameters = (each for function in functions for each in inspect.signature(function).parameters.values())
    return {each.name: each for each in parameters if each.kind is each.KEYWORD_ONLY}


@dataclass(frozen=True)
class Method:
    """A name in `METHODS` and its options, checked on creation."""

    name: str
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        known = option_parameters(check_choice(self.name, METHODS, "method"))
        check_options(self.options, lambda: None, self.name, also=known)
        check_choice(self.options.get("deblur", "none"), DEBLURRING, "deblur")
        if isinstance(self.options.get("operator"), Operator):
            raise TypeError(
                "operator must be a camera's class, such as Polygon: for a built one, use torchsr.reconstruct"
            )

    @property
    def needs_pilot(self) -> bool:
        """Whether it is told the noise, and does not find it."""
        return self.name not in _OWN

    @property
    def takes_psf(self) -> bool:
        parameters = inspect.signature(self.options.get("operator", Polygon)).parameters
        return "psf" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def motion(self, asked: str) -> str:
        """The model to register with, given what this method can follow."""
        if check_choice(asked, ("auto", *MOTION_MODELS, "flow"), "motion") == "flow" and self.name not in (
            "auto",
            "fast",
        ):
            raise ValueError(f"method {self.name!r} cannot follow motion 'flow': use method 'auto' or 'fast'")
        operator = self.options.get("operator")
        if asked == "auto" and getattr(operator, "func", operator) is TwoShear:
            return "affine"
        return "translation" if asked == "auto" and self.name == "frequency-domain" else asked

    def calibrate(self, job: Job) -> tuple["Method", Estimate]:
        """This method with nothing left to choose from one tile to the next, and the estimate that tiles follow."""
        estimate = job.solve(fast=self.name == "fast")
        if self.name != "map" or self.options.get("weight", "auto") != "auto":
            return self, estimate
        weight = _solve_custom(job, estimate, **self.options).weight
        return replace(self, options={**self.options, "weight": weight}), estimate

    def __call__(self, job: Job, pilot: Estimate | None) -> Estimate:
        if pilot is None or not self.needs_pilot:
            return _OWN[self.name](job, **self.options)
        return (_classical if self.name in CLASSICAL_METHODS else fuse_and_deblur)(
            job, pilot, self.name, **self.options
        )
