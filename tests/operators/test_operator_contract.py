"""What every observation model must do. To add one, add it to CAMERAS."""

import copy
import pickle
from functools import partial

import pytest
import torch

from torchsr import operators, simulate
from torchsr.geometry import Affine, shift_matrices

SHAPE = (7, 9)


def composed(motion, frame_shape, scale, psf=0, *, order=1, mode="mean"):
    warp = operators.Warp(motion, frame_shape, scale, order)
    return operators.Decimate(scale, mode=mode) @ operators.Blur(psf, scale) @ warp


CAMERAS = {
    "polygon": operators.Polygon,
    "polygon-blurred": partial(operators.Polygon, psf=0.4),
    "two-shear": operators.TwoShear,
    "two-shear-1": partial(operators.TwoShear, order=1),
    "two-shear-3-blurred": partial(operators.TwoShear, order=3, psf=0.4),
    "elad-feuer": operators.WarpBlurDecimate,
    "elad-feuer-0": partial(operators.WarpBlurDecimate, order=0),
    "elad-feuer-3-blurred": partial(operators.WarpBlurDecimate, order=3, psf=0.4),
    "convolve-then-warp": operators.ConvolveThenWarp,
    "convolve-then-warp-0": partial(operators.ConvolveThenWarp, order=0),
    "convolve-then-warp-3-blurred": partial(
        operators.ConvolveThenWarp, order=3, psf=torch.arange(1.0, 7).reshape(2, 3)
    ),
    "bilinear": operators.Bilinear,
    "bilinear-blurred": partial(operators.Bilinear, psf=operators.DiskPSF(0.7)),
    "warped-gaussian": operators.WarpedGaussian,
    "composed": composed,
    "composed-3-blurred-points": partial(composed, order=3, psf=torch.arange(1.0, 7).reshape(2, 3), mode="point"),
    "box": operators.ShiftedBox,
    "box-blurred": partial(operators.ShiftedBox, psf=torch.arange(1.0, 7).reshape(2, 3)),
}
every_camera = pytest.mark.parametrize("make", CAMERAS.values(), ids=CAMERAS)


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def moving(count=3):
    transforms = simulate.random_motion(count + 1, SHAPE, "affine", shift=1, degrees=25, zoom=0.2, seed=3)
    return transforms[1:].clone()


@every_camera
def test_the_adjoint_is_the_transpose(make, device):
    camera = make(moving(), SHAPE, 2).to(device)
    image, frames = noise(2, 14, 18).to(device), noise(3, 2, *SHAPE, seed=1).to(device)
    torch.testing.assert_close((camera(image) * frames).sum(), (image * camera.adjoint(frames)).sum())


@every_camera
def test_the_sparse_form_is_the_forward_map(make):
    camera, image = make(moving(), SHAPE, 2), noise(1, 14, 18)
    torch.testing.assert_close(camera.to_sparse(torch.float64) @ image.flatten(), camera(image).flatten())


@pytest.mark.parametrize("make", [*CAMERAS.values(), partial(operators.fastest_camera, tolerance=0.03)])
@pytest.mark.parametrize("weight_shape", [None, (3, 1, *SHAPE), (3, 2, *SHAPE), (4, 3, 1, *SHAPE), SHAPE])
def test_the_normal_operator_is_adjoint_after_forward(make, weight_shape):
    camera, image = make(moving(), SHAPE, 4), noise(4, 2, 28, 36)
    weights = None if weight_shape is None else noise(*weight_shape).abs()
    expected = camera.adjoint(camera(image) * (1 if weights is None else weights))
    torch.testing.assert_close(camera.normal(weights)(image), expected)


@every_camera
def test_gradients_in_image_motion_and_blur(make):
    def both_ways(image, frames, transforms, sigma):
        camera = make(transforms, SHAPE, 2, psf=sigma)
        return camera(image), camera.adjoint(frames)

    inputs = noise(1, 14, 18), noise(3, 1, *SHAPE), moving(), torch.tensor(0.4, dtype=torch.float64)
    assert torch.autograd.gradcheck(both_ways, [x.requires_grad_() for x in inputs], eps=1e-7, fast_mode=True)


@every_camera
def test_a_batch_is_a_loop(make):
    camera, images = make(moving(), SHAPE, 2), noise(2, 3, 2, 14, 18)
    frames = camera(images)
    assert frames.shape == (2, 3, 3, 2, *SHAPE)
    torch.testing.assert_close(frames[1, 2], camera(images[1, 2]))
    torch.testing.assert_close(camera.adjoint(frames)[1, 0], camera.adjoint(frames[1, 0]))


@every_camera
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_types_are_kept_and_coordinates_are_not_rounded(make, dtype):
    motion = Affine.from_matrices(moving())
    camera, image = make(motion, SHAPE, 2), noise(1, 14, 18).to(dtype)
    expected = camera(image.double())
    with torch.autocast("cpu"):
        frames = camera.to(dtype)(image)
    assert frames.dtype == camera.adjoint(frames).dtype == dtype
    torch.testing.assert_close(frames.double(), expected, atol=max(2 * torch.finfo(dtype).eps, 1e-5), rtol=0)


@every_camera
def test_no_tensor_strays_from_the_inputs_device(make):
    transforms, image = moving(), noise(1, 14, 18)
    with torch.device("meta"):
        camera = make(transforms, SHAPE, 2)
        results = camera.adjoint(camera(image)), camera.normal()(image)
    torch.testing.assert_close(*results)


@every_camera
def test_new_motion_is_used_at_once(make):
    motion, image = Affine.from_matrices(moving()), noise(1, 14, 18)
    camera = make(motion, SHAPE, 2)
    before = camera(image)
    motion.steps.data += 0.05
    fresh = make(motion().detach(), SHAPE, 2)
    both = (camera.valid & fresh.valid)[:, None]
    assert not torch.allclose(camera(image), before)
    torch.testing.assert_close(camera(image) * both, fresh(image) * both)
    camera.refresh()
    assert torch.equal(camera.valid, fresh.valid)


@every_camera
def test_copies_and_modes(make):
    camera, image = make(Affine.from_matrices(moving()), SHAPE, 2), noise(1, 14, 18)
    with torch.inference_mode():
        expected = camera(image).clone()
    camera(image.clone().requires_grad_()).sum().backward()
    loaded = make(Affine(3), SHAPE, 2)
    loaded.load_state_dict(camera.state_dict())
    for twin in (copy.deepcopy(camera), pickle.loads(pickle.dumps(camera)), loaded):
        assert torch.equal(twin(image), expected)


@every_camera
def test_a_constant_scene_stays_constant(make):
    camera = make(moving(), SHAPE, 3)
    frames = camera(torch.full((1, 21, 27), 0.7, dtype=torch.float64))
    torch.testing.assert_close(frames[:, 0], 0.7 * camera.valid.double())
    torch.testing.assert_close(camera.backproject(frames), torch.full((1, 21, 27), 0.7, dtype=torch.float64))


@every_camera
def test_identity_motion_at_scale_one_is_the_identity(make):
    image = noise(2, *SHAPE)
    torch.testing.assert_close(make(torch.eye(3)[None], SHAPE, 1, psf=0)(image)[0], image)


@every_camera
@pytest.mark.parametrize("shape", [(7, 9), (8, 10)])
@pytest.mark.parametrize("scale", [2, 3, 2.5])
@pytest.mark.parametrize("psf", [0, torch.ones(3, 3), torch.ones(2, 4)])
def test_no_half_pixel_drift(make, shape, scale, psf):
    if getattr(make, "func", make) in (operators.ShiftedBox, composed) and scale == 2.5:
        pytest.skip("needs a whole scale")
    camera = make(torch.eye(3)[None], shape, scale, psf=psf)
    image = noise(1, *camera.image_shape)
    frames = camera(image + image.flip(-2, -1))
    torch.testing.assert_close(frames, frames.flip(-2, -1))


@pytest.mark.parametrize("make", [operators.Polygon, operators.ShiftedBox])
def test_a_bright_point_near_an_edge_keeps_its_flux(make):
    image = torch.zeros(1, 21, 27, dtype=torch.float64)
    image[0, 3, 23] = 9
    frames = make(shift_matrices(torch.tensor([[0, 0], [0.3, -0.6]])), SHAPE, 3)(image)
    torch.testing.assert_close(frames.sum((1, 2, 3)), torch.ones(2, dtype=torch.float64))


@every_camera
def test_wrong_arguments_are_named(make):
    with pytest.raises(ValueError, match=r"motion\[1\] is singular"):
        make(moving() * torch.tensor([1, 0, 1])[:, None, None], SHAPE, 2)
    with pytest.raises(ValueError, match="sums to zero"):
        make(moving(), SHAPE, 2, psf=torch.tensor([[1.0, -1]]))
    with pytest.raises(ValueError, match="scale"):
        make(moving(), SHAPE, 0.5)
    with pytest.raises(ValueError, match=r"image must have shape \(\.\.\., C, 14, 18\)"):
        make(moving(), SHAPE, 2)(noise(1, 14, 17))
    with pytest.raises(ValueError, match="frames must have shape"):
        make(moving(), SHAPE, 2).adjoint(noise(2, 1, *SHAPE))


@pytest.mark.parametrize("make", [operators.Polygon, operators.ShiftedBox])
def test_weights_may_be_shaped_like_valid(make):
    camera, image = make(moving(), SHAPE, 2), noise(3, 14, 18)
    weights = noise(3, *SHAPE).abs()
    torch.testing.assert_close(camera.normal(weights)(image), camera.adjoint(camera(image) * weights[:, None]))
