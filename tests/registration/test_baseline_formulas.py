import numpy as np
import pytest
import torch
from scipy import ndimage

from torchsr.geometry import MOTION_MODELS
from torchsr.registration import register

SHAPE = (72, 96)
MEASURES = {
    "plain": lambda f, g: (f * g).sum(),
    "normalized": lambda f, g: (f * g).sum() / np.linalg.norm(f) / np.linalg.norm(g),
    "coefficient": lambda f, g: np.corrcoef(f.ravel(), g.ravel())[0, 1],
}


def texture(shift):
    """A periodic texture and its exact shift."""
    spectrum = np.fft.fft2(ndimage.gaussian_filter(np.random.default_rng(0).random(SHAPE), 1, mode="wrap") - 0.4)
    return np.fft.ifft2([spectrum, ndimage.fourier_shift(spectrum, (-shift[1], -shift[0]))]).real


@pytest.mark.parametrize("fit", ["pyramid", "parabola"])
@pytest.mark.parametrize("measure", MEASURES)
def test_correlation_follows_gilmans_equations(measure, fit):
    frames = texture((0.3, -0.2))
    expected = []
    for axis in (1, 0):
        views = (np.roll(frames[0], -step, axis)[1:-1, 1:-1] for step in (-1, 0, 1))
        a, b, c = (MEASURES[measure](view, frames[1, 1:-1, 1:-1]) for view in views)
        expected.append((c - a) / (2 * (b - min(a, c)) if fit == "pyramid" else 4 * b - 2 * (a + c)))
    found = register(frames, method="correlation", options={"measure": measure, "fit": fit})
    np.testing.assert_allclose(found.transforms[1, :2, 2], expected, atol=1e-9)
    assert found.standard_error[1].isnan()


@pytest.mark.parametrize("aliasing", ["weights", "ratio", "magnitude"])
def test_the_phase_plane_is_exact_without_aliasing(aliasing):
    found = register(texture((2.3, -4.45)), method="phase-plane", options={"aliasing": aliasing})
    np.testing.assert_allclose(found.transforms[1, :2, 2], [2.3, -4.45], atol=0.01)


@pytest.mark.parametrize(
    ("method", "option"), [("correlation", "measure"), ("correlation", "fit"), ("phase-plane", "aliasing")]
)
def test_a_wrong_choice_is_named(method, option):
    with pytest.raises(ValueError, match=f"{option} must be one of"):
        register(texture((0, 0)), method=method, options={option: "best"})


@pytest.mark.parametrize(("index", "name"), list(enumerate(MOTION_MODELS)))
def test_features_recover_each_model(camera, index, name):
    pose = {"shift": (3, -2), "degrees": 25, "zoom": 1.1, "shear": 0.06, "tilt": (8e-4, -6e-4)}
    truth = camera.poses(SHAPE, dict(list(pose.items())[: index + 1]))
    found = register(camera.shoot(SHAPE, truth), name, "features")
    assert camera.error(SHAPE, found.transforms, truth) < 0.5
    torch.testing.assert_close(MOTION_MODELS[name].nearest(found.transforms, SHAPE), found.transforms)


def test_too_few_features_are_no_identity(camera):
    found = register(camera.handheld((16, 20))[0], method="features")
    assert found.reasons[1:] == ("method 'features' found no motion for it",) * 3
