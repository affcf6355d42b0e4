"""Observation models: linear maps from an image to the frames that a camera would record."""

from torchsr.operators.base import Operator
from torchsr.operators.camera import Camera
from torchsr.operators.choice import fastest_camera
from torchsr.operators.polygon import Polygon
from torchsr.operators.psf import PSF, GaussianPSF, KernelPSF
from torchsr.operators.shifted_box import ShiftedBox

__all__ = ["PSF", "Camera", "GaussianPSF", "KernelPSF", "Operator", "Polygon", "ShiftedBox", "fastest_camera"]
