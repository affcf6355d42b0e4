"""The two-shear model against quadrature, exact areas and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from torchsr import simulate
from torchsr.geometry import Affine, Homography, pixel_grid, shift_matrices, transform_points
from torchsr.geometry.distortion import RadialDistortion
from torchsr.operators import Polygon, TwoShear, WarpBlurDecimate, two_shear
from torchsr.operators.shear import Shear
from torchsr.operators.shear_chain import choose_swaps

SHAPE = (12, 15)
every_order = pytest.mark.parametrize("order", [0, 1, 3])


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def about_center(linear, shape=SHAPE):
    linear = torch.as_tensor(linear, dtype=torch.float64)
    center = torch.tensor(shape[::-1], dtype=torch.float64) / 2 - 0.5
    transforms = shift_matrices(center - linear @ center)
    transforms[:, :2, :2] = linear
    return transforms


def turn(degrees, zoom=1.0, flip=1):
    cos, sin = zoom * math.cos(math.radians(degrees)), zoom * math.sin(math.radians(degrees))
    return [[flip * cos, -sin], [flip * sin, cos]]


def every_way():
    """All four swaps of axes, mirrored and not, in one burst."""
    turns = torch.tensor([turn(angle, flip=flip) for angle in range(0, 360, 15) for flip in (1, -1)])
    return about_center(torch.cat([turns * torch.tensor(stretch) for stretch in ([1.0, 1], [1.2, 0.8], [0.8, 1.2])]))


@every_order
@pytest.mark.parametrize("stretch", [0.4, 1, 1.6, 3.1])
def test_a_pass_takes_inner_products_of_splines(order, stretch):
    knots = np.arange(order + 2) - (order + 1) / 2
    spline = lambda x: np.nan_to_num(BSpline.basis_element(knots, extrapolate=False)(x))  # noqa: E731
    positions = torch.tensor([[[14.3, 15, 15.85]]], dtype=torch.float64)
    shear = Shear(positions, positions.new_tensor([stretch]), -1, (1, 1, 32), order, torch.float64)
    t = (np.arange(8000) + 0.5) / 2000 - 2
    sources = spline(positions.numpy().reshape(3, 1, 1) + stretch * t - np.arange(32)[:, None])
    np.testing.assert_allclose(shear.to_sparse().to_dense(), sources @ spline(t) / 2000, atol=1e-6 if order else 5e-4)


@pytest.mark.parametrize(("scale", "psf"), [(2, 0), (2.5, 0), (3, 0.5)])
def test_order_zero_is_exact_while_pixels_stay_upright(scale, psf):
    linear = [turn(0), turn(0, 1.6), turn(90, 0.7), turn(180, flip=-1), turn(270, 1.3, flip=-1), [[1.4, 0], [0, 0.8]]]
    transforms = shift_matrices(noise(6, 2)) @ about_center(linear)
    camera = TwoShear(transforms, SHAPE, scale, psf)
    image = noise(2, *camera.image_shape)
    torch.testing.assert_close(camera(image), Polygon(transforms, SHAPE, scale, psf)(image))


@every_order
def test_a_smooth_scene_is_right_at_every_angle(order):
    def scene(points):
        return torch.sin(points @ points.new_tensor([0.21, 0.13]) + 0.4)

    transforms = every_way()
    camera = TwoShear(transforms, SHAPE, 2, order=order)
    frames = camera(scene(pixel_grid((24, 30)) / 2 - 0.25)[None])[:, 0]
    points = transform_points(transforms, pixel_grid((24, 30)) / 2 - 0.25)
    expected = torch.nn.functional.avg_pool2d(scene(points), 2)
    landed = transform_points(transforms, pixel_grid(SHAPE))
    inner = ((landed > 3) & (landed < torch.tensor([11, 8]))).all(-1)
    assert (frames - expected)[camera.valid].abs().max() < 0.02
    assert (frames - expected)[inner].abs().max() < {0: 0.015, 1: 2e-3, 3: 5e-4}[order]


@pytest.mark.parametrize(("order", "psf"), [(0, 0), (0, 0.3), (1, 0.3), (3, 0)])
def test_all_forms_agree_at_every_angle(order, psf, monkeypatch):
    monkeypatch.setattr(two_shear, "_CELLS_PER_CHUNK", 600)
    transforms, image = about_center(every_way()[3::13, :2, :2], (7, 9)), noise(1, 14, 18)
    frames = noise(len(transforms), 1, 7, 9)
    fixed, learnable = (TwoShear(m, (7, 9), 2, psf, order) for m in (transforms, transforms.clone().requires_grad_()))
    matrix = fixed.to_sparse(torch.float64).to_dense()
    for camera in (fixed, learnable):
        torch.testing.assert_close(camera(image).flatten(), matrix @ image.flatten())
        torch.testing.assert_close(camera.adjoint(frames).flatten(), frames.flatten() @ matrix)


@every_order
def test_gradients_in_each_entry_of_turned_motion(order):
    transforms = about_center([turn(100, 1.3), turn(200, 0.8, flip=-1)])
    transforms[:, :2] += 0.1 * noise(2, 2, 3)
    image, weights = noise(1, 24, 30), noise(2, 1, *SHAPE, seed=1)

    def loss(transforms):
        return (TwoShear(transforms, SHAPE, 2, order=order)(image) * weights).sum()

    assert torch.autograd.gradcheck(loss, transforms.requires_grad_(), eps=1e-7, atol=1e-4)


def test_it_is_closer_to_exact_areas_than_interpolation_under_zoom():
    transforms = about_center([turn(angle, 1.6) for angle in (15, 30, 105, 200)])
    exact, shears, bilinear = (
        model(transforms, SHAPE, 5).to_sparse().to_dense() for model in (Polygon, TwoShear, WarpBlurDecimate)
    )
    assert (shears - exact).norm() < 0.6 * (bilinear - exact).norm()


@pytest.mark.parametrize("linear", [[[1, 0.25], [-0.25, 7 / 16]], [[7 / 16, 0.25], [-0.25, 1]]])
def test_the_shears_with_less_change_of_scale_are_taken(linear):
    # Either order is possible for the paper's equation 10: one stretches by 1 and 1/2, the other by 8/7 and 7/16.
    swaps = choose_swaps(torch.tensor([linear]))[0].tolist()
    assert swaps == [linear[0][0] == 1] * 2  # They bring the 1 to the lower right.


def test_perspective_is_refused_whenever_it_appears():
    with pytest.raises(ValueError, match=r"motion\[1\] is a homography.*use Polygon"):
        TwoShear(simulate.random_motion(2, SHAPE, "homography", tilt=0.2), SHAPE)
    motion, image = Homography.from_matrices(every_way()[:3] * 2), noise(1, 24, 30)
    camera = TwoShear(motion, SHAPE)
    torch.testing.assert_close(camera(image), TwoShear(every_way()[:3], SHAPE)(image))
    motion.steps.data += 0.2
    with pytest.raises(ValueError, match="use Polygon"):
        camera(image)


def test_bad_orders_and_runaway_motion_are_named():
    with pytest.raises(ValueError, match="order must be 0, 1 or 3"):
        TwoShear(torch.eye(3)[None], SHAPE, order=2)
    motion = Affine.from_matrices(every_way()[:3])
    camera = TwoShear(motion, SHAPE)
    motion.steps.data += math.nan
    with pytest.raises(ValueError, match="not finite"):
        camera(noise(1, 24, 30))


def test_lens_distortion_is_refused():
    with pytest.raises(ValueError, match=r"lens distortion.*use Polygon"):
        TwoShear(RadialDistortion(every_way()[:3], (0.1,)), SHAPE)


@pytest.mark.parametrize("scale", [2, 2.5])
def test_taking_whole_strips_changes_nothing(scale):
    by_strips, by_cells = (TwoShear(every_way(), SHAPE, scale, psf) for psf in (0, torch.ones(1, 1)))
    image = noise(1, *by_cells.image_shape)
    torch.testing.assert_close(by_strips(image), by_cells(image))
