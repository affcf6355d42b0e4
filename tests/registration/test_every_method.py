import numpy as np
import pytest
import torch
from skimage import data

from torchsr.geometry import rebase
from torchsr.registration import METHODS, register

SHAPE = (72, 96)
TOLERANCE = {"correlation": 0.2, "phase-plane": 0.2, "features": 0.3, "optimal-filter": 0.08}


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def burst(camera):
    truth = camera.poses(SHAPE, {"shift": (1.3, -0.6)}, {"shift": (-2.45, 1.8)})
    return camera.shoot(SHAPE, truth), truth


def check(camera, method, frames, truth, **arguments):
    found = register(frames, "translation", method, **arguments)
    assert found.converged.all()
    assert camera.error(frames.shape[-2:], found.transforms, truth) < TOLERANCE.get(method, 0.05)
    return found


def test_a_shift_comes_back_as_x_then_y(camera, method):
    truth = camera.poses((40, 90), {"shift": (3.25, -1.5)})
    frames = camera.shoot((40, 90), truth, noise=0)
    with torch.device("meta"):
        found = check(camera, method, frames, truth)
    assert torch.equal(found.transforms[0], torch.eye(3, dtype=torch.float64))


def test_masked_pixels_do_not_count(camera, method, burst):
    frames, mask = burst[0].clone(), torch.ones(3, *SHAPE, dtype=torch.bool)
    mask[:, 40:, :40] = False
    frames[..., 40:, :40] = 9 * torch.rand(32, 40, generator=torch.Generator().manual_seed(0))
    frames[1, :, 10:14, 60:70] = torch.nan
    check(camera, method, frames, burst[1], mask=mask)


def test_a_start_chooses_between_two_copies_of_a_scene(camera, method):
    photo = np.tile(camera.photo[:, 190:334], 6)
    for x in (1.3, 1.3 - 48):
        truth = camera.poses(SHAPE, {"shift": (x, 0.6)})
        start = camera.poses(SHAPE, {"shift": (x + 1.2, -0.5)})
        check(camera, method, camera.shoot(SHAPE, truth, photo=photo), truth, start=start)


def test_another_reference(camera, method, burst):
    check(camera, method, burst[0], rebase(burst[1], 2), reference=-1)


def test_black_and_unrelated_frames_are_flagged(camera, method, burst):
    frames, truth = burst
    unrelated = camera.shoot(SHAPE, truth[:1], photo=data.rocket().mean(2) / 255)
    found = register(torch.cat([frames, 0 * unrelated, unrelated]), "translation", method)
    assert found.converged.tolist() == [True, True, True, False, False]
    assert found.reasons[3] == "it is blank"
    assert found.reasons[4]
    assert found.residual[:3].max() < 0.2 < found.residual[3:].min()
    assert found.standard_error[3:].isnan().all()
    assert camera.error(SHAPE, found.transforms[:3], truth) < TOLERANCE.get(method, 0.05)


def test_units_gain_and_offset_do_not_matter(camera, method, burst):
    frames, truth = burst
    expected = check(camera, method, frames, truth).transforms
    gains = torch.tensor([1, 0.7, 1.2])[:, None, None, None]
    for changed in (frames * 1e-6, (frames * gains + gains) * 65535):
        torch.testing.assert_close(register(changed, "translation", method).transforms, expected, atol=0.01, rtol=0)


def test_a_quarter_frame_shift(camera, method):
    truth = camera.poses(SHAPE, {"shift": (24.3, -18.4)})
    check(camera, method, camera.shoot(SHAPE, truth), truth)


def test_the_model_is_one_that_the_method_has(method, burst):
    models = METHODS[method].models
    assert register(burst[0], method=method).motion == ("affine" if "affine" in models else "translation")
    assert register(burst[0], "auto", method).motion == "translation"
    if "homography" not in models:
        with pytest.raises(ValueError, match=f"'{method}' estimates only translation.*'lucas-kanade'"):
            register(burst[0], "homography", method)


def test_an_unknown_option_is_named(method, burst):
    with pytest.raises(ValueError, match=f"'{method}' has no option 'speed'"):
        register(burst[0], method=method, options={"speed": 3})


@pytest.mark.parametrize("shape", [(3, 5), (6, 40)])
def test_tiny_frames_raise_nothing(method, shape):
    frames = torch.rand(3, 1, *shape, generator=torch.Generator().manual_seed(0))
    assert register(frames, method=method).transforms.isfinite().all()
