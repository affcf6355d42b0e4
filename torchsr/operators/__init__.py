"""Observation models: linear maps from an image to the frames that a camera would record."""

from torchsr.operators.base import Operator, as_operator
from torchsr.operators.camera import Camera
from torchsr.operators.choice import fastest_camera
from torchsr.operators.convolve_then_warp import ConvolveThenWarp
from torchsr.operators.gain_offset import GainOffset
from torchsr.operators.polygon import Polygon
from torchsr.operators.psf import PSF, GaussianPSF, KernelPSF
from torchsr.operators.shifted_box import ShiftedBox
from torchsr.operators.two_shear import TwoShear
from torchsr.operators.warp_blur_decimate import WarpBlurDecimate

__all__ = [
    "PSF",
    "Camera",
    "ConvolveThenWarp",
    "GainOffset",
    "GaussianPSF",
    "KernelPSF",
    "Operator",
    "Polygon",
    "ShiftedBox",
    "TwoShear",
    "WarpBlurDecimate",
    "as_operator",
    "fastest_camera",
]
