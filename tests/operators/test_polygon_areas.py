import numpy as np
import pytest
import shapely
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from torchsr import simulate
from torchsr.geometry import shift_matrices
from torchsr.operators import Polygon, ShiftedBox, fastest_camera


def shapely_matrix(transform, frame_shape, image_shape):
    (height, width), (rows, columns) = frame_shape, image_shape
    y, x = np.mgrid[:rows, :columns].reshape(2, -1)
    pixels = shapely.box(x, y, x + 1, y + 1)
    matrix = np.zeros((height * width, rows * columns))
    for index, (i, j) in enumerate(np.ndindex(height, width)):
        corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) / 2 + [j, i, 1]
        landed = corners @ transform.T
        quad = shapely.Polygon((landed[:, :2] / landed[:, 2:] + 0.5) * [columns / width, rows / height])
        if shapely.box(0, 0, columns, rows).buffer(1e-4, join_style="mitre").contains(quad):
            matrix[index] = shapely.area(shapely.intersection(quad, pixels)) / quad.area
    return matrix


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(1, 5), st.booleans())
def test_weights_are_shapelys_areas(seed, scale, mirrored):
    rng = np.random.default_rng(seed)
    angle, zoom = rng.uniform(-np.pi, np.pi), rng.uniform(0.5, 1.6)
    c, s = zoom * np.cos(angle), zoom * np.sin(angle)
    center = np.array([[1, 0, 3], [0, 1, 2.5], [0, 0, 1]])
    warp = np.array([[c, -s, rng.normal() / 3], [s, c, rng.normal() / 3], [*rng.normal(0, 0.02, 2), 1]])
    transform = center @ warp @ np.diag([-1 if mirrored else 1, 1, 1]) @ np.linalg.inv(center)
    camera = Polygon(transform[None], (6, 7), scale)
    expected = shapely_matrix(transform, (6, 7), camera.image_shape)
    assert expected.any()
    assert np.abs(camera.to_sparse().to_dense().numpy() - expected).max() < 1e-6
    basis = torch.eye(expected.shape[1]).reshape(-1, *camera.image_shape)
    assert np.abs(camera(basis)[0].flatten(1).T.numpy() - expected).max() < 1e-6


@pytest.mark.parametrize("psf", [0, 0.4, np.arange(1.0, 13).reshape(3, 4)])
@pytest.mark.parametrize("scale", [1, 2, 3])
def test_the_box_is_the_polygon_under_whole_cell_shifts(scale, psf):
    transforms = shift_matrices(torch.tensor([[0, 0], [1, -2], [-4, 3]]).double() / scale)
    image = torch.rand(2, 9 * scale, 11 * scale, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    box, polygon = (kind(transforms, (9, 11), scale, psf) for kind in (ShiftedBox, Polygon))
    torch.testing.assert_close(box(image), polygon(image))


def test_the_box_is_the_polygon_under_any_shift():
    transforms = simulate.random_motion(5, (9, 11), "translation", seed=1)
    image = torch.rand(1, 27, 33, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(ShiftedBox(transforms, (9, 11), 3)(image), Polygon(transforms, (9, 11), 3)(image))


def test_blur_is_scipys():
    image = np.random.default_rng(0).random((24, 30))
    kernel = np.arange(15.0).reshape(3, 5)
    for psf, blurred in (
        (0.5, ndimage.gaussian_filter(image, 1.5, mode="nearest")),
        (kernel, ndimage.convolve(image, kernel / kernel.sum(), mode="nearest")),
    ):
        frame = Polygon(torch.eye(3)[None], (8, 10), 3, psf)(torch.tensor(image)[None])
        np.testing.assert_allclose(frame[0, 0], blurred.reshape(8, 3, 10, 3).mean((1, 3)), atol=1e-4)


def test_blur_stays_with_the_lens_under_zoom():
    scene = simulate.star(192).double()
    transforms = torch.tensor([[[1.5, 0.3, -8], [-0.3, 1.5, -3], [0, 0, 1]]]).double()
    camera = Polygon(transforms, (32, 32), 6, psf=0.6)
    error = camera(scene) - simulate.render(scene, transforms, (32, 32), psf=0.6, fineness=6)
    assert error[..., 10:22, 10:22].abs().max() < 0.01


@pytest.mark.parametrize(("degrees", "zoom", "exact"), [(1.5, 0.01, False), (40, 0.4, True)])
def test_the_chosen_camera_keeps_to_its_tolerance(degrees, zoom, exact):
    from skimage import data

    image = torch.tensor(data.camera()[100:356, 150:406] / 255)[None]
    transforms = simulate.random_motion(10, (64, 64), "similarity", degrees=degrees, zoom=zoom, seed=0)
    camera = fastest_camera(transforms, (64, 64), 4, tolerance=0.01)
    assert any(isinstance(part, Polygon) for part in camera.modules()) == exact
    error = (camera(image) - Polygon(transforms, (64, 64), 4)(image)).square().mean((1, 2, 3)).sqrt()
    slope = np.hypot(*np.gradient(image[0].numpy())).mean() * 4
    assert error.max() < 0.02 * slope
