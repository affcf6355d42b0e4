"""Warps, blurs, decimation and point-spread functions against SciPy, Shapely and closed forms."""

import numpy as np
import pytest
import shapely
import torch
from scipy import ndimage, special

from torchsr import simulate
from torchsr.geometry import Affine, pixel_grid, transform_points
from torchsr.operators import (
    AiryPSF,
    Bilinear,
    Blur,
    BoxPSF,
    Decimate,
    DiskPSF,
    GaussianPSF,
    Polygon,
    Warp,
    WarpBlurDecimate,
    WarpedGaussian,
)

SHAPE = (12, 15)
MOTION = simulate.random_motion(3, SHAPE, "homography", shift=1, degrees=15, zoom=0.1, seed=3)


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def interpolate(image, frame_points, scale, order):
    x, y = ((transform_points(MOTION, frame_points) + 0.5) * scale - 0.5).unbind(-1)
    return torch.tensor(ndimage.map_coordinates(image[0].numpy(), [y, x], order=order, mode="reflect"))


@pytest.mark.parametrize("order", [0, 1, 3])
def test_warp_is_scipys(order):
    warp, image = Warp(MOTION, SHAPE, 2, order), noise(1, 24, 30)
    expected = interpolate(image, (pixel_grid((24, 30)) + 0.5) / 2 - 0.5, 2, order)
    torch.testing.assert_close(warp(image)[:, 0], expected * warp.valid, atol=2e-3, rtol=0)
    assert warp.valid[0].all()
    assert 0.7 < warp.valid[1:].float().mean() < 1


def test_bilinear_is_scipys_with_four_weights_a_row():
    camera, image = Bilinear(MOTION, SHAPE, 5), noise(1, 60, 75)
    torch.testing.assert_close(camera(image)[:, 0], interpolate(image, pixel_grid(SHAPE), 5, 1) * camera.valid)
    assert camera.to_sparse().indices()[0].bincount().max() == 4


@pytest.mark.parametrize("scale", [2, 3, 4.5])
def test_the_warped_gaussian_has_the_covariance_that_the_motion_gives_it(scale):
    linear = torch.tensor([[1.3, 0.5], [-0.2, 0.9]]).double()
    transform = torch.eye(3).double()
    transform[:2, :2], transform[:2, 2] = linear, 8 - linear.sum(1) * 8
    camera = WarpedGaussian(transform[None], (16, 16), scale, sigma=0.8)
    pixel = torch.zeros(1, 1, 16, 16, dtype=torch.float64)
    pixel[..., 8, 8] = 1
    weights = camera.adjoint(pixel).flatten()
    offsets = (pixel_grid(camera.image_shape).flatten(0, 1) + 0.5) / scale - 8.5
    expected = 0.8**2 * linear @ linear.T + torch.eye(2) / (12 * scale**2)
    torch.testing.assert_close(offsets.T * weights @ offsets, expected, atol=2e-3, rtol=0)
    torch.testing.assert_close(weights @ offsets, torch.zeros(2).double(), atol=1e-3, rtol=0)


def test_blur_and_decimation_are_scipys_and_numpys():
    image, kernel = noise(12, 18), np.arange(63.0).reshape(7, 9)
    np.testing.assert_allclose(Blur(kernel)(image), ndimage.convolve(image, kernel / kernel.sum(), mode="nearest"))
    np.testing.assert_allclose(Blur(BoxPSF(1.5), 2)(image), ndimage.uniform_filter(image, 3, mode="nearest"))
    np.testing.assert_allclose(Decimate(3)(image), image.reshape(4, 3, 6, 3).mean((1, 3)))
    np.testing.assert_allclose(Decimate(3, mode="point")(image), image[1::3, 1::3])
    with pytest.raises(ValueError, match="multiples of factor 5"):
        Decimate(5)(image)
    with pytest.raises(ValueError, match="whole number"):
        Decimate(2.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Blur(AiryPSF(0.5), 2),
        lambda: Blur(0),
        lambda: Decimate(3),
        lambda: Decimate(6, mode="point"),
        lambda: Warp(MOTION, SHAPE, 2, 3),
        lambda: Decimate(2) @ Blur(0.7),
        lambda: Polygon(MOTION, SHAPE, 2) @ Blur(0.3, 2),
        lambda: Blur(0.3) @ Polygon(MOTION, SHAPE, 2),
        lambda: Decimate(2) @ (Blur(0.3) @ Warp(MOTION, SHAPE, 2)),
        lambda: (lambda frames: frames.diff(dim=-1)) @ Polygon(MOTION, SHAPE, 2),
    ],
)
def test_parts_and_chains_keep_adjoint_and_matrix(make):
    image = noise(2, 24, 30)
    frames = make()(image)
    other, operator = noise(*frames.shape, seed=1), make()
    torch.testing.assert_close((frames * other).sum(), (image * operator.adjoint(other)).sum())
    expected = operator(image[:1]).flatten()
    torch.testing.assert_close(operator.to_sparse(torch.float64) @ image[0].flatten(), expected)


def test_the_chain_is_elad_and_feuers_camera_wherever_it_reads_only_the_image():
    motion, psf, image = Affine.from_matrices(MOTION), GaussianPSF(0.2), noise(1, 24, 30)
    chain, camera = Decimate(2) @ Blur(psf, 2) @ Warp(motion, SHAPE, 2), WarpBlurDecimate(motion, SHAPE, 2, psf)
    inner = (..., slice(2, -2), slice(2, -2))
    torch.testing.assert_close(chain(image)[inner], (camera(image) * chain.valid[:, None])[inner])
    assert chain.valid[0].all()
    clear = ndimage.minimum_filter(Warp(motion, SHAPE, 2).valid, (1, 7, 7), mode="nearest")
    assert chain.valid[torch.tensor(clear.reshape(3, 12, 2, 15, 2).all((2, 4)))].all()
    assert not chain.valid[~camera.valid].any()
    assert (chain.motion, chain.psf, chain.image_shape) == (motion, psf, (24, 30))


@pytest.mark.parametrize("radius", [0.2, 0.5, 1.0, 1.73])
def test_the_disk_is_shapelys(radius):
    kernel = DiskPSF(radius)((2, 3)).numpy()
    y, x = np.indices(kernel.shape) - np.array(kernel.shape)[:, None, None] / 2
    disk = shapely.Point(0, 0).buffer(radius, quad_segs=512)
    shares = shapely.area(shapely.intersection(disk, shapely.box(x / 3, y / 2, (x + 1) / 3, (y + 1) / 2))) / disk.area
    np.testing.assert_allclose(kernel, shares, atol=1e-5)


def test_the_airy_pattern_is_the_bessel_functions():
    kernel = AiryPSF(1.5)((4, 4)).numpy()
    middle = len(kernel) // 2
    v = np.hypot(*(np.indices((25, 25)) - 12)).clip(1e-9) / 6 * special.jn_zeros(1, 1)
    core = kernel[middle - 12 : middle + 13, middle - 12 : middle + 13]
    np.testing.assert_allclose(core / core.max(), (2 * special.j1(v) / v) ** 2, atol=1e-4)


@pytest.mark.parametrize("kind", [GaussianPSF, BoxPSF, DiskPSF, AiryPSF])
def test_every_size_has_a_gradient_and_no_jump(kind):
    image = noise(9, 11)

    def blurred(size):
        return Blur(kind(size), 2)(image)

    size = torch.tensor(0.83, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(blurred, [size], fast_mode=True)
    assert torch.autograd.grad(blurred(size).square().sum(), size)[0] < 0
    for border in (0.25, 0.5, 0.75, 1.5):
        torch.testing.assert_close(blurred(border - 1e-9), blurred(border + 1e-9), atol=2e-3, rtol=0)
    torch.testing.assert_close(blurred(0), image, atol=1e-5, rtol=0)
    assert len(list(kind(1, learnable=True).parameters())) == 1
    with pytest.raises(ValueError, match="one number from 0"):
        kind(-1)
