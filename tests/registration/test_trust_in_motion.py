import numpy as np
import pytest
import torch

from torchsr import simulate
from torchsr.registration import register


@pytest.mark.parametrize("motion", ["translation", "affine", "homography"])
@pytest.mark.parametrize("noise", [4, 16])
def test_the_standard_error_is_calibrated(camera, motion, noise):
    shape, rng = (72, 96), np.random.default_rng(noise)
    errors, claimed = [], []
    for _ in range(5):
        truth = camera.poses(shape, *({"shift": rng.uniform(-2, 2, 2)} for _ in range(3)))
        frames = camera.shoot(shape, truth, noise=0).numpy()
        found = register(frames + rng.normal(0, noise / 255, frames.shape), motion)
        assert found.standard_error[0] == 0
        errors += [camera.error(shape, found.transforms[k, None], truth[k, None]) for k in (1, 2, 3)]
        claimed += found.standard_error[1:].tolist()
    assert 0.5 < np.linalg.norm(errors) / np.linalg.norm(claimed) < 2


@pytest.mark.parametrize("method", ["auto", "lucas-kanade"])
@pytest.mark.parametrize("motion", ["auto", "euclidean", "affine", "homography"])
def test_moire_on_a_star_is_not_taken_for_motion(camera, motion, method):
    burst = simulate.burst(simulate.star(144), 8, noise=0.005)
    found = register(burst.frames, motion, method)
    assert found.converged.all()
    assert camera.error((24, 24), found.transforms, burst.transforms) < 0.35
    assert found.motion == ("translation" if motion == "auto" else motion)


@pytest.mark.parametrize("motion", ["auto", "affine"])
def test_a_small_frame_that_really_turns_is_followed(camera, motion):
    truth = camera.poses((24, 24), *({"degrees": d, "shift": (0.4, -0.7)} for d in (-9, 6, 12)))
    found = register(camera.shoot((24, 24), truth, photo=camera.photo[60:260, 150:350]), motion)
    assert torch.all(found.converged)
    assert camera.error((24, 24), found.transforms, truth) < 0.2


def test_noise_does_not_hide_a_small_turn(camera):
    truth = camera.poses((40, 40), *({"degrees": d, "shift": (0.4, 0.7)} for d in (-2.9, 3.6, -4.8)))
    found = register(camera.shoot((40, 40), truth, noise=40), method="lucas-kanade")
    assert camera.error((40, 40), found.transforms, truth) < 0.45
