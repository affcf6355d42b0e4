"""Alignment by other libraries: frames `(K, C, H, W)` to transforms `(K, 3, 3)` onto the first frame."""

from functools import partial

import numpy as np
import torch
from torch import Tensor


def ecc(frames: Tensor, motion: str, smoothing: int = 3) -> Tensor:
    """OpenCV's enhanced correlation coefficient, started by its phase correlation."""
    import cv2

    model = getattr(cv2, f"MOTION_{motion.upper()}")
    criteria = (cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS, 50, 1e-6)
    reference, *others = frames.float().mean(1).numpy()
    transforms = np.tile(np.eye(3, dtype=np.float32), (len(frames), 1, 1))
    for frame, matrix in zip(others, transforms[1:], strict=True):
        matrix[:2, 2] = cv2.phaseCorrelate(frame, reference)[0]
        free = matrix if motion == "homography" else matrix[:2]
        free[:] = cv2.findTransformECC(frame, reference, free.copy(), model, criteria, None, smoothing)[1]
    return torch.from_numpy(transforms).double()


def turboreg(frames: Tensor, motion: str) -> Tensor:
    """TurboReg, through pystackreg. It has no homography, and fits an affine map in its place."""
    from pystackreg import StackReg

    model = StackReg.TRANSLATION if motion == "translation" else StackReg.AFFINE
    from_first = StackReg(model).register_stack(frames.mean(1).numpy(), reference="first")
    return torch.from_numpy(from_first).inverse()


ALIGNERS = {
    "ECC": [partial(ecc, smoothing=side) for side in (1, 3, 5)],
    "TurboReg": [turboreg],
}
"""Each library's settings, for a benchmark to choose the best of."""
