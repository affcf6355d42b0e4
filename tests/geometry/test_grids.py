import numpy as np
import pytest
import torch
from skimage.transform import ProjectiveTransform

from torchsr import geometry

MATRICES = torch.tensor(
    [[[1.1, 0.2, 3], [-0.1, 0.9, -2], [1e-3, -2e-3, 1]], [[0, -1, 5], [1, 0, 0.5], [0, 0, 1]]],
    dtype=torch.float64,
)


def test_points_are_x_then_y():
    grid = geometry.pixel_grid((3, 5))
    assert grid.shape == (3, 5, 2)
    assert grid[2, 4].tolist() == [4, 2]


def test_points_and_grids_move_as_in_scikit_image(device):
    grid = geometry.pixel_grid((4, 7), device=device)
    expected = np.stack([ProjectiveTransform(m.numpy())(grid.cpu().reshape(-1, 2).numpy()) for m in MATRICES])
    matrices = MATRICES.to(device)
    listed = geometry.transform_points(matrices, grid)
    whole = torch.stack(geometry.transform_grid(matrices, (4, 7)), -1)
    for moved in (listed, whole):
        np.testing.assert_allclose(moved.cpu().reshape(2, -1, 2), expected, atol=1e-12)


def test_autocast_does_not_round_coordinates():
    points = torch.tensor([[1000.25, 2000.5]])
    with torch.autocast("cpu"):
        moved = geometry.transform_points(geometry.shift_matrices(torch.tensor([[0.125, -1]])), points)
    assert moved.tolist() == [[[1000.375, 1999.5]]]


@pytest.mark.parametrize(("scale", "shape"), [(1, (7, 10)), (2, (14, 20)), (2.5, (18, 25)), (3, (21, 30))])
def test_resizing_keeps_the_outer_corners(scale, shape):
    assert geometry.scaled_shape((7, 10), scale) == shape
    corners = torch.tensor([[-0.5, -0.5], [9.5, 6.5]], dtype=torch.float64)
    moved = geometry.transform_points(geometry.resize_matrix((7, 10), shape)[None], corners)[0]
    np.testing.assert_allclose(moved, [[-0.5, -0.5], [shape[1] - 0.5, shape[0] - 0.5]], atol=1e-12)


def test_centering_puts_the_longer_side_at_one():
    points = torch.tensor([[4.5, 2.5], [9.5, -0.5]], dtype=torch.float64)
    moved = geometry.transform_points(geometry.centering_matrix((6, 10))[None], points)[0]
    np.testing.assert_allclose(moved, [[0, 0], [1, -0.6]], atol=1e-12)


def test_rebasing_shifts_subtracts_them():
    shifts = torch.tensor([[0, 0], [1, 2], [-3, 0.5]])
    rebased = geometry.rebase(geometry.shift_matrices(shifts), 1)
    np.testing.assert_allclose(rebased[:, :2, 2], shifts - shifts[1], atol=1e-12)
