import cv2
import kornia
import numpy as np
import pytest
import torch
from skimage import transform

import torchsr
from torchsr import simulate
from torchsr.geometry import from_convention, pixel_grid, to_convention, transform_points

SHAPE = (24, 40)
TRANSFORMS = simulate.random_motion(3, SHAPE, "homography", degrees=5, seed=1)
INNER = (..., slice(7, -7), slice(7, -7))


def scene(points):
    return torch.sin(points[..., 0] / 3) + torch.cos(points[..., 1] / 4 + points[..., 0] / 7)


FRAMES = scene(transform_points(TRANSFORMS, pixel_grid(SHAPE)))[:, None]
WARPS = {
    "opencv": lambda frame, m: cv2.warpPerspective(frame[0].numpy(), m, SHAPE[::-1]),
    "opencv-ecc": lambda frame, m: cv2.warpPerspective(
        frame[0].numpy(), m, SHAPE[::-1], flags=cv2.INTER_LINEAR + cv2.WARP_INVERSE_MAP
    ),
    "scikit-image": lambda frame, m: transform.warp(frame[0].numpy(), m),
    "kornia": lambda frame, m: kornia.geometry.warp_perspective(frame[None], m[None], SHAPE)[0, 0],
    "kornia-normalized": lambda frame, m: kornia.geometry.homography_warp(
        frame[None], m[None], SHAPE, align_corners=True
    )[0, 0],
}


def test_warped_frames_show_the_references_view(device):
    warped = torchsr.warp_frames(FRAMES.to(device), TRANSFORMS).cpu()
    torch.testing.assert_close(warped[INNER], FRAMES[:1].expand(3, -1, -1, -1)[INNER], atol=1e-3, rtol=0)


def test_what_a_frame_did_not_see_is_marked():
    frames = FRAMES[:1].clone()
    frames[0, 0, 10, 10] = torch.nan
    missing = torchsr.warp_frames(frames, [[[1, 0, 2], [0, 1, 0], [0, 0, 1]]], fill=torch.nan)[0, 0].isnan()
    assert missing[:, :2].all()
    assert missing[:, 2:].nonzero().tolist() == [[10, 10]]


@pytest.mark.parametrize("convention", WARPS)
def test_each_library_warps_as_we_do(convention):
    matrices = to_convention(TRANSFORMS, convention, frame_shape=SHAPE)
    theirs = np.stack([WARPS[convention](*pair) for pair in zip(FRAMES, matrices, strict=True)])
    np.testing.assert_allclose(theirs[INNER], torchsr.warp_frames(FRAMES, TRANSFORMS, order=1)[:, 0][INNER], atol=0.015)
    torch.testing.assert_close(from_convention(matrices, convention, frame_shape=SHAPE), TRANSFORMS)


def test_two_row_matrices_and_transform_objects():
    expected = torch.tensor([[[1, 0, -2], [0, 1, 3], [0, 0, 1]]]).double()
    assert torch.equal(from_convention([np.float32([[1, 0, 2], [0, 1, -3]])], "opencv-ecc"), expected)
    assert torch.equal(from_convention([transform.EuclideanTransform(translation=(2, -3))], "scikit-image"), expected)
