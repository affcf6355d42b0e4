"""Sub-pixel resampling, with filters fitted to images or to models of images (Gilman, chapter 2)."""

from torchsr.interpolation.image_models import edge_covariance, near_optimal_filter, pulse_covariance
from torchsr.interpolation.least_squares import FilterFit, fit_filter
from torchsr.interpolation.resampling import KERNELS, apply_filter, resample

__all__ = [
    "KERNELS",
    "FilterFit",
    "apply_filter",
    "edge_covariance",
    "fit_filter",
    "near_optimal_filter",
    "pulse_covariance",
    "resample",
]
