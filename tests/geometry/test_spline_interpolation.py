import numpy as np
import pytest
import torch
from scipy import ndimage

from torchsr.geometry import pixel_grid, sample_spline, spline_coefficients


def uniform(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def interpolate(image, points, order=3):
    return sample_spline(spline_coefficients(image, order=order), points, order=order)


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-5)])
def test_values_match_scipy_inside_and_outside(order, dtype, tolerance, device):
    images, points = uniform(2, 3, 20, 27), uniform(2, 5, 40, 2, seed=1) * 35 - 5
    given = images.to(device, dtype), points.to(device)
    with torch.device("meta"):
        found = interpolate(*given, order)
    expected = [
        [ndimage.map_coordinates(plane, at.flip(-1).movedim(-1, 0), order=order, mode="reflect") for plane in image]
        for image, at in zip(images, points, strict=True)
    ]
    assert found.dtype == dtype
    np.testing.assert_allclose(found.cpu(), expected, atol=tolerance)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (17, 23)])
def test_the_spline_passes_through_the_pixels(shape):
    image = uniform(2, *shape)
    torch.testing.assert_close(interpolate(image, pixel_grid(shape)), image, atol=1e-12, rtol=0)


def test_a_ramp_is_not_displaced():
    points = 20 + uniform(50, 2)
    found = interpolate(pixel_grid((41, 41)).movedim(-1, 0), points)
    torch.testing.assert_close(found.T, points, atol=1e-9, rtol=0)


def test_gradients_are_right_between_and_on_pixels():
    points = torch.cat([uniform(6, 2) * 6 - 1, pixel_grid((2, 3)).reshape(-1, 2) * 2])
    assert torch.autograd.gradcheck(interpolate, (uniform(1, 4, 5).requires_grad_(), points.requires_grad_()))


def test_the_prefilter_is_its_own_adjoint():
    a, b = uniform(2, 5, 9)
    torch.testing.assert_close((spline_coefficients(a) * b).sum(), (a * spline_coefficients(b)).sum())


def test_half_precision_images_keep_exact_coordinates():
    image = torch.zeros(1, 3, 2000, dtype=torch.bfloat16)
    image[..., 1501] = 1
    with torch.autocast("cpu"):
        assert interpolate(image, torch.tensor([1501.5, 1.0]), 1).item() == 0.5


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="order must be 0, 1 or 3"):
        spline_coefficients(uniform(4, 4), order=2)
    with pytest.raises(ValueError, match="points"):
        sample_spline(uniform(2, 1, 4, 4), uniform(3, 2))
