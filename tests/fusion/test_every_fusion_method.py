"""What every method in `fusion.METHODS` must do."""

import pytest
import torch

import torchsr
from torchsr import simulate
from torchsr.fusion import METHODS
from torchsr.geometry import pixel_grid, shift_matrices, transform_points

pytestmark = pytest.mark.parametrize("method", METHODS)
SHAPE = (13, 16)
SHIFTS = torch.tensor([[0, 0], [0.3, 0.41], [-0.3, -0.41], [0.52, -0.2], [-0.52, 0.2], [0.1, 0.7], [-0.1, -0.7]])


def scene(points):
    x, y = points.unbind(-1)
    return torch.stack([torch.sin(x / 3) + torch.cos(y / 4), x / 10 - y / 7], -3)


def burst(motion="affine", **ranges):
    transforms = simulate.random_motion(12, SHAPE, motion, seed=2, **ranges)
    return scene(transform_points(transforms, pixel_grid(SHAPE))), transforms


@pytest.mark.parametrize(("motion", "scale"), [("translation", 2), ("homography", 2.5), ("translation", 1.3)])
def test_a_smooth_scene_is_recovered(method, motion, scale, device):
    frames, transforms = burst(motion)
    image = torchsr.fuse(frames.float().to(device), transforms, scale, method)
    assert (image.dtype, image.device.type) == (torch.float32, device.type)
    size = torch.tensor([round(SHAPE[1] * scale), round(SHAPE[0] * scale)])
    truth = scene((pixel_grid(size.tolist()[::-1]) + 0.5) * torch.tensor(SHAPE[::-1]) / size - 0.5)
    assert (image.cpu() - truth).square().mean().sqrt() < 0.05


def test_a_constant_stays_constant_to_the_corners(method):
    frames, transforms = burst(degrees=40, zoom=0.4)
    image = torchsr.fuse(torch.full_like(frames, 0.7), transforms, 3, method)
    torch.testing.assert_close(image, torch.full_like(image, 0.7), atol=1e-5, rtol=0)


@pytest.mark.parametrize(("size", "scale"), [(13, 2), (12, 3), (12, 2.5), (13, 3)])
def test_a_centered_spot_stays_centered(method, size, scale):
    transforms = shift_matrices(SHIFTS)
    offsets = transform_points(transforms, pixel_grid((size, size))) - (size - 1) / 2
    image = torchsr.fuse(torch.exp(-offsets.square().sum(-1) / 4), transforms, scale, method)[0]
    centroid = (image[..., None] * pixel_grid(image.shape)).sum((0, 1)) / image.sum()
    assert (centroid - (len(image) - 1) / 2).abs().max() < 0.02 * scale


def test_masked_pixels_have_no_effect_and_holes_show_in_the_coverage(method):
    frames, _ = burst()
    frames, transforms = frames[:7], shift_matrices(SHIFTS)
    mask = torch.ones(7, *SHAPE, dtype=torch.bool)
    mask[:, 3:10, 4:12] = False
    image, coverage = torchsr.fuse(
        frames.where(mask[:, None], 1e9), transforms, 2, method, mask=mask, return_coverage=True
    )
    assert torch.equal(image, torchsr.fuse(frames.where(mask[:, None], torch.nan), transforms, 2, method))
    assert image.abs().max() < 2 * frames.abs().max()
    assert coverage[9:17, 11:21].max() == 0 < coverage[:4].mean()


@pytest.mark.parametrize("case", ["one frame", "identical frames", "one row", "one pixel", "two by two"])
def test_degenerate_samples_give_a_finite_image(method, case):
    frames = burst()[0][:1].repeat(1 if case == "one frame" else 5, 1, 1, 1)
    mask = torch.ones(SHAPE, dtype=torch.bool)
    if case in ("one row", "one pixel"):
        mask[:] = False
        mask[5, slice(None) if case == "one row" else 3] = True
    if case == "two by two":
        frames, mask = frames[..., :2, :2], None
    image = torchsr.fuse(frames, torch.eye(3).repeat(len(frames), 1, 1), 2, method, mask=mask)
    assert image.abs().max() < 2 * frames.abs().max()


@pytest.mark.parametrize("motion", ["translation", "affine"])
def test_gradients_reach_the_frames_and_units_are_kept(method, motion):
    frames, transforms = burst(motion)
    image = torchsr.fuse(frames.requires_grad_(), transforms, 2, method)
    (gradient,) = torch.autograd.grad(image.mean(), frames)
    assert float(gradient.sum()) == pytest.approx(1, abs=1e-4)
    with torch.device("meta"), torch.inference_mode():
        small = torchsr.fuse(frames.detach() * 1e-6, transforms, 2, method)
    torch.testing.assert_close(small * 1e6, image.detach(), atol=1e-4, rtol=0)


def test_an_unknown_option_is_named(method):
    with pytest.raises(ValueError, match="sharpness"):
        torchsr.fuse(*burst(), 2, method, sharpness=1)
