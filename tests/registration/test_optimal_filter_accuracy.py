import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from torchsr import simulate
from torchsr.geometry import shift_matrices
from torchsr.registration import optimal_filter_shifts, register

SHIFTS = torch.tensor([[0, 0], [3.25, -1.5], [-0.4, 0.1], [2, -3], [-20.7, 6.6]], dtype=torch.float64)


def shifted(shifts=SHIFTS, shape=(40, 90), blur=1.5):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), blur)
    y, x = np.mgrid[: shape[0], : shape[1]] + 50.0
    return torch.tensor(np.array([ndimage.map_coordinates(scene, [y + v, x + u], order=5) for u, v in shifts.tolist()]))


def by_register(frames, size=4, **arguments):
    found = register(frames, method="optimal-filter", options={"size": size}, **arguments)
    assert found.converged.all()
    return found.transforms[:, :2, 2]


both = pytest.mark.parametrize("find", [by_register, optimal_filter_shifts])


@both
@pytest.mark.parametrize(("size", "tolerance"), [(2, 0.02), (3, 0.05), (4, 0.005)])
def test_shifts_come_out_in_pixels_as_x_then_y(find, size, tolerance, device):
    assert (find(shifted().float().to(device), size=size).cpu() - SHIFTS).abs().max() < tolerance


@both
def test_another_reference_and_a_start(find):
    found = find(shifted(), reference=1, start=shift_matrices(SHIFTS + 0.3 * SHIFTS.sign()))
    assert (found - (SHIFTS - SHIFTS[1])).abs().max() < 0.02


@both
def test_masked_and_missing_pixels_have_no_effect(find):
    frames, mask = shifted(), torch.ones(5, 40, 90, dtype=torch.bool)
    mask[:, 10:20, 30:50] = False
    found = find(frames.masked_fill(~mask, 1e6), mask=mask)
    torch.testing.assert_close(found, find(frames.masked_fill(~mask, torch.nan)))
    assert (found - SHIFTS).abs().max() < 0.005


@both
def test_units_do_not_matter(find):
    torch.testing.assert_close(find(shifted() * 1e-6 + 1e-4), find(shifted()), atol=1e-4, rtol=0)


def test_gain_and_offset_do_not_matter():
    frames = shifted() * torch.linspace(0.5, 2, 5)[:, None, None] + torch.arange(5)[:, None, None]
    for found in (by_register(frames), optimal_filter_shifts(frames, photometric=True)):
        assert (found - SHIFTS).abs().max() < 0.005


def test_blank_and_unrelated_frames_are_not_aligned():
    frames = shifted()
    frames[2], frames[3] = 0, frames[3].flip(0, 1)
    assert register(frames, method="optimal-filter").converged.tolist() == [True, True, False, False, True]
    assert optimal_filter_shifts(frames)[2].isnan().all()


def test_standard_error_has_the_size_of_the_error():
    shifts = torch.rand(30, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64) * 4
    shifts[0] = 0
    frames = shifted(shifts)
    frames += 0.02 * torch.randn(frames.shape, generator=torch.Generator().manual_seed(1))
    found = register(frames, method="optimal-filter")
    error = (found.transforms[1:, :2, 2] - shifts[1:]).square().sum(1).mean().sqrt()
    assert 0.5 < found.standard_error[1:].mean() / error < 2


@pytest.mark.parametrize("photometric", [False, True])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_gradients_match_finite_differences(size, photometric):
    shifts = torch.tensor([[0, 0], [1.3, -0.6]], dtype=torch.float64)
    frames = shifted(shifts, (11, 12), blur=0.7).requires_grad_()
    options = {"size": size, "photometric": photometric, "start": shift_matrices(shifts)}
    assert torch.autograd.gradcheck(lambda f: optimal_filter_shifts(f, **options), frames, fast_mode=True)


def test_a_blank_frame_leaves_the_other_gradients_finite():
    frames = shifted()
    frames[2] = 0
    optimal_filter_shifts(frames.requires_grad_(), photometric=True)[1].sum().backward()
    assert frames.grad.isfinite().all() and frames.grad[1].any()


@both
def test_a_wrong_size_is_named(find):
    with pytest.raises(ValueError, match="size must be"):
        find(shifted(), size=1)


def test_aliased_noisy_photographs_align():
    scene = torch.from_numpy(data.camera())[None] / 255
    burst = simulate.burst(scene, 4, (72, 72), motion="translation", noise=1 / 255)
    found = register(burst.frames, method="optimal-filter").transforms
    assert (found - burst.transforms)[:, :2, 2].norm(dim=1).max() < 0.05
