"""Measures of images and of motion against a known answer."""

from torchsr.metrics.image import psnr, ssim
from torchsr.metrics.motion import motion_error

__all__ = ["motion_error", "psnr", "ssim"]
