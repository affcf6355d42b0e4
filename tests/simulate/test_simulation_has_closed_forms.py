import math

import pytest
import torch

from torchsr import simulate
from torchsr.geometry import MOTION_MODELS, pixel_grid, shift_matrices, transform_points

SHAPE = (12, 17)


def wave(points, frequency):
    return (2 * math.pi * (points @ frequency) + 0.3).cos()


def wave_scene(frequency, fineness=12, margin=7):
    """A plane wave of the reference frame's coordinates, reaching `margin` pixels beyond the frame."""
    grid = pixel_grid([(side + 2 * margin) * fineness for side in SHAPE])
    return wave((grid + 0.5) / fineness - 0.5 - margin, frequency)


@pytest.mark.parametrize("psf", [0, 0.05, 0.4])
def test_a_wave_is_damped_by_the_pixel_and_the_optics(psf):
    frequency = torch.tensor([0.31, -0.17], dtype=torch.float64)
    transforms = simulate.random_motion(4, SHAPE, degrees=15, zoom=0.1, shear=0.05)
    frames = simulate.render(wave_scene(frequency), transforms, SHAPE, psf=psf, fineness=12)
    seen = frequency @ transforms[:, :2, :2]
    gain = seen.sinc().prod(1) * (-2 * (math.pi * psf) ** 2 * seen.square().sum(1)).exp()
    expected = gain[:, None, None] * wave(transform_points(transforms, pixel_grid(SHAPE)), frequency)
    assert (frames[:, 0] - expected).abs().max() < 3e-3


@pytest.mark.parametrize("scale", [1, 2, 2.5, 3])
def test_truth_is_the_area_mean_without_the_optics(scale):
    frequency = torch.tensor([0.4, 0.25], dtype=torch.float64)
    truth = simulate.burst(wave_scene(frequency), 1, SHAPE, scale, psf=0.5, fineness=12).truth[0]
    assert truth.shape == (round(12 * scale), round(17 * scale))
    pitch = torch.tensor([17 / truth.shape[1], 12 / truth.shape[0]])
    expected = (frequency * pitch).sinc().prod() * wave((pixel_grid(truth.shape) + 0.5) * pitch - 0.5, frequency)
    assert (truth - expected).abs().max() < 6e-3


def test_a_large_frame_has_no_seams():
    ramp = torch.arange(800.0)[:, None].expand(800, 800)
    shift = shift_matrices(torch.tensor([[0, 0.25]]))
    frame = simulate.render(ramp, shift, (180, 180), psf=0.3, fineness=4)[0, 0]
    assert (frame - (4 * (torch.arange(180.0)[:, None] + 0.25) + 41.5)).abs().max() < 1e-3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_a_constant_scene_stays_constant_and_keeps_its_type(dtype, device):
    scene = torch.full((3, 60, 90), 1000.0, dtype=dtype, device=device)
    with torch.device("meta"):
        burst = simulate.burst(scene, 3, motion="homography", psf=0.4, noise=1e-9)
    torch.testing.assert_close(burst.frames, scene.new_full((3, 3, 10, 15), 1000))
    torch.testing.assert_close(burst.truth, scene.new_full((3, 20, 30), 1000))


def test_noise_has_its_deviation_and_follows_the_seed_alone():
    state = torch.get_rng_state()
    first, again, other = (simulate.burst(torch.zeros(180, 180), noise=3, seed=s) for s in (1, 1, 2))
    assert float(first.frames.std()) == pytest.approx(3, rel=0.03)
    assert torch.equal(first.frames, again.frames)
    assert not torch.equal(first.frames, other.frames)
    assert not torch.equal(first.transforms, other.transforms)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", MOTION_MODELS)
def test_random_motion_needs_its_model_and_no_more(name):
    transforms = simulate.random_motion(50, (40, 90), name, shift=3)
    fits = [(model.nearest(transforms, (40, 90)) - transforms).abs().max() < 1e-9 for model in MOTION_MODELS.values()]
    assert list(MOTION_MODELS)[fits.index(True)] == name
    assert torch.equal(transforms[0], torch.eye(3).double())
    center = torch.tensor([44.5, 19.5]).double()
    assert 2.7 < (transform_points(transforms, center) - center).abs().max() <= 3


def test_the_star_has_its_spokes_and_is_centered():
    star = simulate.star(201, spokes=12)[0]
    angles = torch.linspace(0, 2 * math.pi, 200)
    ring = star[(100 + 80 * angles.sin()).round().long(), (100 + 80 * angles.cos()).round().long()] > 0.5
    assert ring.diff().sum() == 24
    torch.testing.assert_close(star, star.flip(0, 1))
    assert float(1 - star.mean()) == pytest.approx(math.pi / 8, rel=0.01)


@pytest.mark.parametrize("pattern", [simulate.star, simulate.chart])
def test_patterns_are_antialiased_unless_bitonal(pattern):
    smooth, bitonal = pattern(300), pattern(300, bitonal=True)
    assert smooth.shape == bitonal.shape == (1, 300, 300)
    assert len(smooth.unique()) > 10
    assert bitonal.unique().tolist() == [0, 1]
    assert ((smooth > 0.5) == bitonal).float().mean() > 0.97


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("scene", torch.zeros(30, 30, 3)),
        ("count", 0),
        ("frame_shape", 8),
        ("scale", 0.5),
        ("motion", "wobble"),
        ("noise", -1),
        ("psf", math.nan),
        ("fineness", 0),
        ("transforms", torch.zeros(2, 3, 3)),
        ("seed", -1),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        simulate.burst(**{"scene": torch.zeros(30, 30), name: value})
