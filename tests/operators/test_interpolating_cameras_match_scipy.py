"""Warp-then-convolve and convolve-then-warp against SciPy's interpolation."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from torchsr import simulate
from torchsr.geometry import pixel_grid, shift_matrices, transform_points
from torchsr.operators import ConvolveThenWarp, Polygon, WarpBlurDecimate

SHAPE = (11, 13)
MOTION = simulate.random_motion(4, SHAPE, "homography", degrees=100, zoom=0.3, tilt=0.05, seed=1)[1:]
# Beyond the outermost pixel centers a cubic reaches two pixels out, where SciPy mirrors and a camera repeats.
TOLERANCE = {0: 1e-9, 1: 1e-9, 3: 1e-5}
every_order = pytest.mark.parametrize("order", [0, 1, 3])


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def interpolate(image, points, scale, order):
    x, y = ((transform_points(MOTION, points) + 0.5) * scale - 0.5).numpy().transpose(3, 0, 1, 2)
    return ndimage.map_coordinates(image, [y, x], order=order, mode="reflect")


@every_order
def test_elad_feuer_interpolates_and_then_averages(order):
    camera, image = WarpBlurDecimate(MOTION, SHAPE, 2, order=order), noise(22, 26)
    warped = interpolate(image.numpy(), pixel_grid((22, 26)) / 2 - 0.25, 2, order)
    expected = warped.reshape(3, 11, 2, 13, 2).mean((2, 4)) * camera.valid.numpy()
    np.testing.assert_allclose(camera(image[None])[:, 0], expected, atol=TOLERANCE[order])


@every_order
def test_convolve_then_warp_averages_and_then_interpolates(order):
    kernel = noise(3, 5).abs()
    camera, image = ConvolveThenWarp(MOTION, SHAPE, 3, kernel, order), noise(33, 39)
    blurred = ndimage.convolve(image.numpy(), (kernel / kernel.sum()).numpy(), mode="nearest")
    expected = interpolate(ndimage.uniform_filter(blurred, 3), pixel_grid(SHAPE), 3, order) * camera.valid.numpy()
    np.testing.assert_allclose(camera(image[None])[:, 0], expected, atol=TOLERANCE[order])


@pytest.mark.parametrize("model", [WarpBlurDecimate, ConvolveThenWarp])
@pytest.mark.parametrize("scale", [2, 3, 4])
def test_order_one_is_exact_under_translation(model, scale):
    shifts, image = shift_matrices(noise(4, 2)), noise(1, 11 * scale, 13 * scale)
    torch.testing.assert_close(model(shifts, SHAPE, scale)(image), Polygon(shifts, SHAPE, scale)(image))


@pytest.mark.parametrize("model", [WarpBlurDecimate, ConvolveThenWarp])
@pytest.mark.parametrize("scale", [1.8, 2.5])
def test_a_ramp_is_read_in_place_at_any_scale(model, scale):
    shifts = shift_matrices(torch.tensor([[0.3, -0.2]], dtype=torch.float64))
    camera, slope = model(shifts, SHAPE, scale), torch.tensor([1.0, 3], dtype=torch.float64)
    ramp = ((pixel_grid(camera.image_shape) + 0.5) / slope.new_tensor(camera.axis_scales[::-1]) - 0.5) @ slope
    expected = transform_points(shifts, pixel_grid(SHAPE)) @ slope
    torch.testing.assert_close(camera(ramp[None])[0, 0, 1:-1, 1:-1], expected[0, 1:-1, 1:-1])
