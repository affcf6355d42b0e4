import math

import numpy as np
import pytest
import torch

from torchsr import estimation, fuse


@pytest.mark.parametrize("frequency", [0, 0.3, 0.8, 1.4, 1.5, 4])
def test_optical_transfer_is_the_overlap_of_two_pupils(frequency):
    y, x = np.mgrid[-1:1:1001j, -1:1:1001j]
    pupil, moved = np.hypot(x, y) <= 1, np.hypot(x - 2 * frequency / 1.5, y) <= 1
    overlap = (pupil & moved).sum() / pupil.sum()
    assert float(estimation.optical_transfer(frequency, 1.5)) == pytest.approx(overlap, abs=1e-3)


@pytest.mark.parametrize("fill_factor", [1, 0.49])
def test_system_transfer_is_the_mean_of_a_blurred_wave_over_the_pixel(fill_factor):
    steps = ((np.arange(400) + 0.5) / 400 - 0.5) * math.sqrt(fill_factor)
    mean = np.cos(2 * np.pi * (1.2 * steps + 0.5 * steps[:, None])).mean()
    offsets = np.linspace(-2, 2, 2001)
    blur = np.average(np.cos(2 * np.pi * 1.3 * offsets), weights=np.exp(-(offsets**2) / (2 * 0.2**2)))
    found = estimation.system_transfer(1.2, 0.5, cutoff=2, psf=0.2, fill_factor=fill_factor)
    assert float(found) == pytest.approx(mean * blur * float(estimation.optical_transfer(1.3, 2)), rel=1e-3)


def test_fused_noise_is_that_of_evenly_shifted_frames():
    frames = 0.1 * torch.randn(16, 1, 48, 48, generator=torch.Generator().manual_seed(0))
    transforms = torch.eye(3).repeat(16, 1, 1)
    transforms[:, :2, 2] = torch.cartesian_prod(*[torch.arange(4) / 4 - 3 / 8] * 2)
    measured = float(fuse(frames, transforms, 2, "shift-and-add").std())
    assert estimation.fused_noise(16, 0.1, 2) == pytest.approx(measured, rel=0.03)
    assert estimation.fused_noise(10**12, 0.1, 2, registration_error=0.1, gradient_energy=4) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("count", "noise", "options", "expected"),
    [
        (1, 0, {}, 1),
        (9, 0, {}, 3),
        (100, 0, {"cutoff": estimation.diffraction_cutoff(8, 5, 0.5)}, 2.5),
        (100, 4, {}, 2.5),
        (100, 50, {}, 1),
        (100, 0, {"registration_error": 0.1}, math.sqrt(2) / (0.1 * math.pi)),
    ],
)
def test_each_limit_binds_alone(count, noise, options, expected):
    found = estimation.largest_useful_scale(count, noise, contrast=1, fill_factor=0, **options)
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("bad", [{"count": 0}, {"noise": -1}, {"cutoff": 0}, {"fill_factor": 80}, {"psf": math.nan}])
def test_bad_optics_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        estimation.largest_useful_scale(**{"count": 8, "noise": 0.01, "contrast": 1, **bad})
