from functools import cache

import pytest
import torch
from torch.nn import functional as F

from torchsr import simulate
from torchsr.geometry import centering_matrix, shift_matrices
from torchsr.objectives import Laplacian
from torchsr.operators import Polygon
from torchsr.reconstruction import CLASSICAL_METHODS, classical
from torchsr.reconstruction.baselines.observations import Observations

OTHER_PRIORS = [("l2", "bilateral-tv"), ("farsiu", "tikhonov"), ("zomet", "bilateral-tv")]
VARIANTS = [pytest.param({"method": name}, id=name) for name in CLASSICAL_METHODS] + [
    pytest.param({"method": name, "prior": prior}, id=f"{name}-{prior}") for name, prior in OTHER_PRIORS
]
every_variant = pytest.mark.parametrize("variant", VARIANTS)
every_method = pytest.mark.parametrize("method", CLASSICAL_METHODS)


def rms(difference):
    return float(difference.square().mean().sqrt())


@cache
def photograph(count=10, scale=2, motion="translation", **options):
    from skimage.data import astronaut

    scene = torch.tensor(astronaut()[40:240, 130:330] / 255).float().permute(2, 0, 1)
    return simulate.burst(scene, count, (17, 23), scale, motion, noise=0.005, fineness=6, **options)


@pytest.fixture(scope="module")
def burst():
    return photograph()


@every_variant
@pytest.mark.parametrize(("scale", "psf"), [(2, 0), (2.5, 0.4)])
def test_beats_bicubic_in_color_and_at_the_rim(variant, scale, psf):
    moves = variant["method"] != "frequency-domain" and scale == 2
    shot = photograph(12, scale, "affine" if moves else "translation", psf=psf)
    error = classical(shot.frames, shot.transforms, scale, psf=psf, **variant) - shot.truth
    bicubic = F.interpolate(shot.frames[:1], shot.truth.shape[1:], mode="bicubic")[0] - shot.truth
    rim = F.pad(torch.zeros_like(error[0, 2:-2, 2:-2]), (2, 2, 2, 2), value=1) > 0
    assert rms(error) < 0.8 * rms(bicubic)
    assert rms(error[:, rim]) < rms(bicubic[:, rim])


@every_method
@pytest.mark.parametrize(("scale", "shape"), [(2, (11, 12)), (3, (12, 11)), (2.5, (12, 14))])
def test_a_centered_spot_stays_centered(method, scale, shape):
    shifts = torch.tensor([[0, 0], [0.3, 0.2], [-0.3, 0.2], [0.3, -0.2], [-0.3, -0.2]], dtype=torch.float64)
    y, x = (
        torch.arange(side) - (side - 1) / 2 + shifts[:, axis, None] for side, axis in zip(shape, (1, 0), strict=True)
    )
    frames = torch.exp(-(y[:, :, None] ** 2 + x[:, None] ** 2) / 4)
    image = classical(frames, shift_matrices(shifts), scale, method, noise=0.01)[0]
    assert image.shape == (scale * shape[0], scale * shape[1])
    assert image.max() == pytest.approx(1, abs=0.12)
    # POCS alone takes the frames in an order, which is not symmetric.
    for axis in (0, 1):
        assert (image - image.flip(axis)).abs().max() < (0.02 if method == "pocs" else 2e-3)


@every_method
def test_a_constant_scene_stays_constant_under_rotation_and_zoom(method):
    turns = torch.eye(3, dtype=torch.float64).repeat(4, 1, 1)
    if method == "frequency-domain":
        turns[1:, :2, 2] = torch.tensor([[0.3, 0.1], [-0.45, 0.2], [0.02, -0.6]])
    else:
        for turn, (a, b) in zip(turns[1:], [(0.9, 0.5), (0.7, -0.1), (1.3, 0.2)], strict=True):
            turn[:2, :2] = torch.tensor([[a, -b], [b, a]])
    center = centering_matrix((14, 16))
    # `classical` takes the level off, which would hide a dark rim.
    frames, mask = torch.full((4, 2, 14, 16), 0.7), torch.ones(4, 14, 16, dtype=torch.bool)
    image = CLASSICAL_METHODS[method](Observations(frames, center.inverse() @ turns @ center, 3, 0, mask, 0.01))
    assert (image - 0.7).abs().max() < 5e-4


@every_variant
@pytest.mark.parametrize("level", [0, 0.3])
def test_flat_frames_give_a_flat_image(variant, burst, level):
    image = classical(torch.full_like(burst.frames, level), burst.transforms, 2, **variant)
    assert torch.equal(image, torch.full_like(image, level))


@every_method
def test_one_frame_is_enlarged(method, burst):
    image = classical(burst.frames[:1], burst.transforms[:1], 2, method)
    assert rms(image - burst.truth) < rms(F.interpolate(burst.frames[:1], scale_factor=2)[0] - burst.truth)


@every_method
def test_masked_and_nan_pixels_have_no_effect(method, burst):
    mask = torch.rand(burst.frames[:, 0].shape, generator=torch.Generator().manual_seed(0)) > 0.2
    mask[3] = False
    mask[:, 7:10, 9:12] = False
    masked = classical(burst.frames.where(mask[:, None], 1e6), burst.transforms, 2, method, mask=mask)
    assert torch.equal(masked, classical(burst.frames.where(mask[:, None], torch.nan), burst.transforms, 2, method))
    assert rms(masked - burst.truth) < 1.6 * rms(classical(burst.frames, burst.transforms, 2, method) - burst.truth)


@every_variant
def test_units_do_not_matter(variant, burst):
    image = classical(burst.frames, burst.transforms, 2, **variant)
    for gain, offset in ((1e-6, 0), (65535, 1000)):
        other = classical(burst.frames * gain + offset, burst.transforms, 2, **variant)
        assert rms((other - offset) / gain - image) < 2e-3


@every_method
def test_types_devices_and_inputs_are_kept(method, burst, device):
    frames = burst.frames.to(device, copy=True).requires_grad_()
    with torch.device("meta"):
        image = classical(frames, burst.transforms, 2, method, psf=0.3, iterations=2)
    assert image.device == frames.device and not image.requires_grad
    assert torch.equal(frames.cpu(), burst.frames)
    with torch.inference_mode():
        half = classical(frames.half(), burst.transforms, 2, method, psf=0.3, iterations=2)
    assert half.dtype == torch.half and rms(half - image) < 5e-3


@pytest.mark.parametrize("prior", ["tikhonov", "bilateral-tv"])
@pytest.mark.parametrize("method", ["farsiu", "zomet"])
def test_robust_methods_resist_outliers(method, prior, burst):
    spoiled = burst.frames.clone()
    spoiled[2, :, 3:12, 4:15] += 2
    spoiled[5, :, ::3, ::4] = -2

    @cache
    def error(frames, name):
        return rms(classical(frames, burst.transforms, 2, name, prior=prior) - burst.truth)

    assert error(spoiled, method) < 1.4 * error(burst.frames, method)
    assert error(spoiled, "l2") > 2 * error(spoiled, method)


@pytest.mark.parametrize("scale", [2, 2.5])
def test_l2_is_the_dense_solution(scale, burst):
    frames = burst.frames[:, :1, :8, :10].double()
    camera = Polygon(burst.transforms, (8, 10), scale)
    matrix = camera.to_sparse(torch.float64).to_dense()
    basis = torch.eye(matrix.shape[1], dtype=torch.float64).unflatten(1, (1, *camera.image_shape))
    laplacian = Laplacian().differences(basis)[0].flatten(1)
    dense = torch.linalg.solve(matrix.T @ matrix + 0.05 * laplacian @ laplacian.T, matrix.T @ frames.flatten())
    assert (classical(frames, burst.transforms, scale, "l2", weight=0.05).flatten() - dense).abs().max() < 1e-3


def test_alias_equations_recover_a_wave_beyond_the_frames_limit():
    shifts = 3 * torch.rand(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 1.5
    shifts[0] = 0
    frequency = torch.tensor([0.71, 0.23], dtype=torch.float64)

    def wave(side, pitch, shift):
        x, y = (((torch.arange(side) + 0.5) * pitch - 0.5 + shift[axis]) * frequency[axis] for axis in (0, 1))
        return torch.cos(2 * torch.pi * (y[:, None] + x)) * torch.sinc(frequency * pitch).prod()

    frames = torch.stack([wave(20, 1, shift) for shift in shifts])
    image = classical(frames, shift_matrices(shifts), 2.5, "frequency-domain", weight=1e-5, iterations=100)
    assert rms((image[0] - wave(50, 0.4, shifts[0]))[4:-4, 4:-4]) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method must be one of"),
        ({"method": "pocs", "prior": "tikhonov"}, "no option 'prior'"),
        ({"prior": "tv"}, "prior must be one of"),
        ({"weight": -1}, "weight must be"),
        ({"noise": float("nan")}, "noise must be"),
        ({"method": "zomet", "step": 2}, "step must"),
        ({"method": "pocs", "iterations": 1.5}, "iterations must"),
        ({"method": "frequency-domain"}, "only translations"),
    ],
)
def test_bad_arguments_are_named(options, message):
    shot = photograph(3, motion="affine")
    with pytest.raises(ValueError, match=message):
        classical(shot.frames, shot.transforms, 2, **options)
