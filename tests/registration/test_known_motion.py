import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from torchsr.geometry import MOTION_MODELS, rebase
from torchsr.registration import recovery, register
from torchsr.registration.features import match_features
from torchsr.registration.pyramid import Pyramid

SHAPE = (72, 96)
RANGES = {"shift": (2, 2), "degrees": 2, "zoom": 0.02, "shear": 0.03, "tilt": (4e-4, 4e-4)}


def smooth_scene():
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(512, 512)), 24)
    return (blobs - blobs.min()) / np.ptp(blobs)


@pytest.mark.parametrize("method", ["auto", "lucas-kanade"])
@pytest.mark.parametrize("motion", ["auto", *MOTION_MODELS])
def test_every_model_finds_a_plain_shift(camera, method, motion):
    frames = camera.shoot((40, 90), camera.poses((40, 90), {"shift": (3.25, -1.5)}), noise=0)
    found = register(frames, motion, method)
    np.testing.assert_allclose(found.transforms[1, :2, 2], [3.25, -1.5], atol=0.05)
    assert torch.equal(found.transforms[0], torch.eye(3, dtype=torch.float64))


@pytest.mark.parametrize(("index", "name"), list(enumerate(MOTION_MODELS)))
def test_each_model_is_chosen_and_recovered(camera, index, name):
    rng = np.random.default_rng(index)
    free = list(RANGES.items())[: index + 1]
    rows = [{key: rng.uniform(np.negative(top), top) + (key == "zoom") for key, top in free} for _ in range(5)]
    truth = camera.poses(SHAPE, *rows)
    frames = camera.shoot(SHAPE, truth)
    for motion in ("auto", name):
        found = register(frames, motion)
        assert found.motion == name
        assert camera.error(SHAPE, found.transforms, truth) < 0.04
        torch.testing.assert_close(MOTION_MODELS[name].nearest(found.transforms, SHAPE), found.transforms)


def test_one_turned_frame_among_many_decides_the_model(camera):
    truth = camera.poses(SHAPE, *({"shift": (k / 7, -k / 5)} for k in range(15)), {"degrees": 0.3})
    assert register(camera.shoot(SHAPE, truth), "auto").motion == "euclidean"


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("motion", ["auto", "affine"])
@pytest.mark.parametrize(
    "pose",
    [{"shift": (24, -18)}, {"degrees": 180}, {"degrees": 75, "zoom": 1.5}, {"zoom": 0.6, "shift": (5, 3)}],
    ids=["quarter-frame", "half-turn", "turn-and-zoom", "zoom-in"],
)
def test_large_motion_is_found(camera, pose, motion, smooth):
    truth = camera.poses(SHAPE, pose)
    frames = camera.shoot(SHAPE, truth, noise=0.2, photo=smooth_scene() if smooth else None)
    found = register(frames, motion)
    assert found.converged.all()
    assert camera.error(SHAPE, found.transforms, truth) < 0.15


def test_a_zoom_in_any_order_and_from_any_reference(camera):
    truth = camera.poses(SHAPE, *({"degrees": 4 * k, "zoom": 1 + 0.12 * k} for k in (5, 1, 4, 2, 3)))
    frames = camera.shoot(SHAPE, truth)
    for reference in (0, 1, -1):
        found = register(frames, "auto", reference=reference)
        assert camera.error(SHAPE, found.transforms, rebase(truth, reference)) < 0.1


def test_a_chain_steps_over_a_black_frame(camera, monkeypatch):
    for search in ("find_similarities", "match_features"):
        monkeypatch.setattr(recovery, search, lambda _, frames, __: torch.full((len(frames), 3, 3), torch.nan))
    truth = camera.poses(SHAPE, *({"degrees": 7 * k} for k in range(1, 14)))
    frames = camera.shoot(SHAPE, truth)
    frames[8] = 0
    assert not register(frames, method="lucas-kanade").converged[-1]
    found = register(frames)
    assert (~found.converged).nonzero().tolist() == [[8]]
    assert camera.error(SHAPE, found.transforms[9:], truth[9:]) < 0.1


def test_features_find_a_zoom_beyond_the_search_and_leave_the_generator_alone(camera):
    shape = (160, 160)
    truth = camera.poses(shape, {"degrees": 130, "zoom": 0.36, "shift": (12, -20)})
    frames = camera.shoot(shape, truth, photo=data.astronaut().mean(2) / 255)
    state = torch.get_rng_state()
    with torch.device("meta"):
        found = register(frames, "similarity")
    assert camera.error(shape, found.transforms, truth) < 0.2
    assert torch.equal(state, torch.get_rng_state())


def test_a_ramp_has_no_features_and_raises_nothing():
    ramps = torch.linspace(0, 1, 64).expand(2, 1, 64, 64)
    assert match_features(Pyramid(ramps, None), torch.tensor([1]), 0).isnan().all()


def test_a_start_leads_lucas_kanade_to_a_half_turn(camera):
    truth = camera.poses(SHAPE, {"degrees": 180, "shift": (1, 0.5)})
    frames = camera.shoot(SHAPE, truth)
    assert not register(frames, method="lucas-kanade").converged[1]
    found = register(frames, method="lucas-kanade", start=camera.poses(SHAPE, {"degrees": 177}))
    assert camera.error(SHAPE, found.transforms, truth) < 0.04


def test_small_motion_needs_no_search(camera, monkeypatch):
    for search in ("find_shifts", "_chain", "find_similarities", "match_features"):
        monkeypatch.delattr(recovery, search)
    assert register(camera.handheld(SHAPE, noise=4)[0], "auto").converged.all()
