import pytest
import torch

from torchsr.metrics import phase_coverage, ring_correlation, subpixel_phases


def shifted(shifts):
    shifts = torch.as_tensor(shifts, dtype=torch.float64)
    transforms = torch.eye(3, dtype=torch.float64).repeat(len(shifts), 1, 1)
    transforms[:, :2, 2] = shifts
    return transforms


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def halves(shape, cutoff):
    """Two noisy views of a scene with nothing beyond `cutoff` cycles per image pixel, cut out so as not to wrap."""
    height, width = (side + 40 for side in shape)
    passed = torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.fftfreq(width)) < cutoff
    scene = torch.fft.ifft2(torch.fft.fft2(noise(0, 2, height, width)) * passed).real[:, 40:, 40:]
    scene = scene + torch.linspace(0, 20, shape[1])
    return [scene + 0.5 * noise(seed, *scene.shape) for seed in (1, 2)]


@pytest.mark.parametrize("scale", [1, 1.5, 2, 2.5, 3, 8])
def test_whole_shifts_cover_one_cell(scale):
    transforms = shifted([[0, 0], [1, -2], [-3, 1e-12], [0, -1e-12]])
    assert phase_coverage(transforms, (40, 90), scale) == pytest.approx(scale**-2, rel=0.02)


def test_coverage_has_closed_forms():
    grid = shifted(torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0)) / 3)
    assert phase_coverage(grid, (400, 900), 3) == 1
    assert phase_coverage(grid[:3], (400, 900), 3) == pytest.approx(1 / 3)
    assert phase_coverage(shifted([[0, 0], [0.25, 0]]), (400, 900), 2) == pytest.approx(0.375)
    assert phase_coverage(shifted([[0, 0], [500.5, 0]]), (40, 90), 2) == 0.25
    assert phase_coverage(shifted(noise(0, 1000, 2)), (400, 900), 4) == 1


def test_rotation_spreads_phases_like_chance():
    transforms = shifted([[0, 0], [0, 0]])
    transforms[1, :2, :2] = torch.linalg.matrix_exp(torch.tensor([[0, -0.02], [0.02, 0]]))
    assert phase_coverage(transforms, (500, 500), 2) == pytest.approx(1 - 0.75**2, abs=0.02)


def test_phases_are_shifts_less_whole_pixels():
    transforms = shifted([[0, 0], [3.25, -1.4], [0, 0]])
    transforms[2] = torch.nan
    expected = torch.tensor([[0, 0], [0.25, -0.4], [torch.nan] * 2], dtype=torch.float64)
    torch.testing.assert_close(subpixel_phases(transforms, (40, 91)), expected, equal_nan=True)


@pytest.mark.parametrize("shape", [(128, 191), (600, 1100)])
@pytest.mark.parametrize("gain", [0.8, 1.5, 2.4])
def test_gain_finds_a_known_cutoff(shape, gain):
    first, second = halves(shape, gain / 6)
    assert ring_correlation(first * 1e-6, second * 255, 3).gain == pytest.approx(gain, abs=0.12)
    first[:, 40:70, 50:90] = second[:, 5::17, 3::19] = torch.nan
    assert ring_correlation(first, second, 3).gain == pytest.approx(gain, abs=0.12)


def test_gain_at_the_extremes():
    image = noise(0, 1, 96, 96)
    assert ring_correlation(image, image, 2.5).gain == 2.5
    assert ring_correlation(image, noise(1, 1, 96, 96), 2).gain < 0.15
    for empty in (torch.full_like(image, 0.3), image * torch.nan, image[:, :1, :1]):
        assert ring_correlation(empty, empty, 2).gain == 0
    with pytest.raises(ValueError, match="one shape"):
        ring_correlation(image, image[:, 1:], 2)


def test_shared_aliasing_passes_for_detail():
    scene = noise(0, 48, 48)
    first, second = (torch.kron(scene + 0.3 * noise(seed, 48, 48), torch.ones(2, 2)) for seed in (1, 2))
    assert ring_correlation(first, second, 2).gain == 2
