"""Transforms as other libraries write them. All put `x` first and pixel centers on integers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._checks import as_tensor, as_transforms, check_choice, check_shape

# Whether the matrix runs from the reference to the frame.
_INVERTED = {"opencv": False, "opencv-ecc": True, "scikit-image": True, "kornia": False, "kornia-normalized": True}


def to_convention(transforms: Any, convention: str, *, frame_shape: Sequence[int] | None = None) -> Any:
    """The matrices `(K, 3, 3)` with which another library warps each frame onto the reference.

    Args:
        transforms: `(K, 3, 3)`.
        convention: "opencv" for `warpPerspective`; "opencv-ecc" for `findTransformECC(reference, frame)` and
            `WARP_INVERSE_MAP`; "scikit-image" for `transform.warp`; "kornia" for `warp_perspective`;
            "kornia-normalized" for `homography_warp` with `align_corners=True`.
        frame_shape: `(H, W)`, which only "kornia-normalized" needs.

    Returns:
        A float64 tensor for kornia, and an array for the others.
    """
    basis, matrices = _basis(convention, frame_shape), as_transforms(transforms)
    matrices = basis.to(matrices) @ _oriented(matrices, convention) @ torch.linalg.inv(basis).to(matrices)
    matrices = matrices / matrices[:, 2:, 2:]
    return matrices if convention.startswith("kornia") else matrices.detach().cpu().numpy()


def from_convention(matrices: Any, convention: str, *, frame_shape: Sequence[int] | None = None) -> Tensor:
    """The inverse of `to_convention`. It also takes 2 x 3 matrices, and scikit-image's transform objects."""
    basis = _basis(convention, frame_shape)
    if isinstance(matrices, list | tuple):
        matrices = torch.stack([as_tensor(getattr(m, "params", m), "matrices").double() for m in matrices])
    given = as_tensor(matrices, "matrices").double()
    if given.ndim == 3 and given.shape[1:] == (2, 3):
        given = torch.cat([given, given.new_tensor(np.eye(3)[2:]).expand(len(given), 1, 3)], 1)
    given = torch.linalg.inv(basis).to(given) @ as_transforms(given, name="matrices") @ basis.to(given)
    transforms = _oriented(given, convention)
    return transforms / transforms[:, 2:, 2:]


def _oriented(matrices: Tensor, convention: str) -> Tensor:
    return torch.linalg.inv(matrices) if _INVERTED[convention] else matrices


def _basis(convention: str, frame_shape: Sequence[int] | None) -> Tensor:
    """The map from pixels to the convention's coordinates."""
    if check_choice(convention, _INVERTED, "convention") != "kornia-normalized":
        return torch.eye(3, dtype=torch.float64, device="cpu")
    height, width = check_shape(frame_shape, "frame_shape")
    rows = [[2 / max(width - 1, 1), 0, -1], [0, 2 / max(height - 1, 1), -1], [0, 0, 1]]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")
