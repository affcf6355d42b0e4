"""Grids, splines and motion."""

from torchsr.geometry.conventions import from_convention, to_convention
from torchsr.geometry.distortion import RadialDistortion
from torchsr.geometry.flow import Flow
from torchsr.geometry.grid import (
    centering_matrix,
    jacobians,
    pixel_grid,
    rebase,
    resize_matrix,
    scaled_shape,
    shift_matrices,
    transform_grid,
    transform_points,
)
from torchsr.geometry.linearization import MotionEquations
from torchsr.geometry.motion import (
    MOTION_MODELS,
    Affine,
    Euclidean,
    Homography,
    Motion,
    Similarity,
    Translation,
)
from torchsr.geometry.resizing import resize_area
from torchsr.geometry.splines import sample_spline, spline_coefficients
from torchsr.geometry.warping import warp_frames

__all__ = [
    "MOTION_MODELS",
    "Affine",
    "Euclidean",
    "Flow",
    "Homography",
    "Motion",
    "MotionEquations",
    "RadialDistortion",
    "Similarity",
    "Translation",
    "centering_matrix",
    "from_convention",
    "jacobians",
    "pixel_grid",
    "rebase",
    "resize_area",
    "resize_matrix",
    "sample_spline",
    "scaled_shape",
    "shift_matrices",
    "spline_coefficients",
    "to_convention",
    "transform_grid",
    "transform_points",
    "warp_frames",
]
