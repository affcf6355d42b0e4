"""The direct methods: filter the samples, interpolate them, deblur."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr import fusion, restoration
from torchsr.geometry.filtering import correlate_transposed
from torchsr.operators import GaussianPSF
from torchsr.operators.psf import as_psf
from torchsr.pipeline.job import Job
from torchsr.reconstruction import Estimate

DEBLURRING = ("none", *restoration.METHODS)
# Interpolation errs by about this share of the change from one frame pixel to the next; to deblurring, it is noise.
_INTERPOLATION_ERROR = 0.25


def fuse_and_deblur(
    job: Job, pilot: Estimate, method: str, *, deblur: str = "wiener", median: bool = False, **options: Any
) -> Estimate:
    """Run `fusion.fuse` with its `options`, after the irregular `median` if asked, then `restoration.deblur`."""
    frames, noise = job.frames, pilot.noise
    if method == "pulse" and "smoothing" not in options:
        options.setdefault("noise", noise)
    if median:
        frames = fusion.irregular_median(frames, job.transforms, mask=job.mask)
    image, coverage = fusion.fuse(
        frames, job.transforms, job.scale, method, mask=job.mask, return_coverage=True, **options
    )
    if deblur != "none":
        slope = float(F.avg_pool2d(image, round(job.scale)).diff(dim=-1).abs().mean().nan_to_num())
        level = math.hypot(noise, _INTERPOLATION_ERROR * slope) / math.sqrt(float(coverage.mean()) + 1e-9)
        kernel = _remaining_blur(job, fusion.METHODS[method].blur, image)
        image = restoration.deblur(image, kernel, deblur, noise=level, coverage=coverage)
    return job.conclude(image, pilot)


def _remaining_blur(job: Job, interpolation: float, image: Tensor) -> Tensor:
    """On the output's grid: the optics, the interpolation, and a frame pixel's area less an output pixel's."""
    scales = (image.shape[1] / job.frames.shape[2], image.shape[2] / job.frames.shape[3])
    kernel = GaussianPSF(math.sqrt((1 - job.scale**-2) / 12 + interpolation**2))(scales).to(image.device)
    optics = as_psf(job.psf, scales)
    with torch.no_grad():
        return kernel if optics is None else correlate_transposed(kernel, optics(scales))
