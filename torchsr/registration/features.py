"""Rough motion from matched SIFT features (Lowe, 2004) and RANSAC."""

import torch
from torch import Tensor

from torchsr.registration.pyramid import Pyramid

_SMALLEST_SIDE, _LARGEST_SIDE = 24, 512
_MOST_FEATURES = 400
_LEAST_MATCHES = 6
_RATIO = 0.85
_INLIER_DISTANCE = 2.0


def match_features(pyramid: Pyramid, frames: Tensor, reference: int) -> Tensor:
    """Homographies `(n, 3, 3)` from the frames of these indices to the reference; NaN where none is found."""
    from kornia.feature import SIFTFeatureScaleSpace, get_laf_center, match_smnn
    from kornia.geometry import RANSAC

    level = next((level for level in pyramid.levels if max(level.shape) <= _LARGEST_SIDE), pyramid.levels[-1])
    found = level.images.new_full((len(frames), 3, 3), torch.nan, dtype=torch.float64)
    if min(level.shape) < _SMALLEST_SIDE:
        return found

    # kornia makes its own tensors on the default device.
    with torch.device(frames.device):
        sift = SIFTFeatureScaleSpace(_MOST_FEATURES, device=frames.device, descriptor_backend="pyramid")
        ransac = RANSAC("homography", inl_th=_INLIER_DISTANCE, seed=0)

        def describe(index: int) -> tuple[Tensor, Tensor]:
            regions, responses, descriptors = sift(level.images[index][None, None])
            real = responses[0] > 0
            return get_laf_center(regions)[0, real], descriptors[0, real]

        landmarks, known = describe(reference)
        for row, index in enumerate(frames.tolist() if len(known) >= _LEAST_MATCHES else ()):
            points, descriptors = describe(index)
            pairs = match_smnn(descriptors, known, _RATIO)[1]
            if len(pairs) >= _LEAST_MATCHES:
                matrix, inliers = ransac(points[pairs[:, 0]], landmarks[pairs[:, 1]])
                if inliers.sum() >= _LEAST_MATCHES:
                    found[row] = matrix / matrix[2, 2]
    return level.to_frame(found)
