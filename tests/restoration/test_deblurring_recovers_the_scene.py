import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data
from skimage import restoration as reference

from torchsr import operators, restoration
from torchsr.restoration import deblur

KNOWN_BLUR = ["wiener", "richardson-lucy", "bilateral-tv"]
every_method = pytest.mark.parametrize("method", restoration.METHODS)
HOOK = np.zeros((7, 7))
HOOK[4, :5] = HOOK[:4, 4] = 1 / 9


def photograph(psf, noise=0.005, scene=None):
    """A blurred crop, into which light from outside has spilled, and its truth."""
    scene = data.camera()[80:220, 180:330] / 255 if scene is None else scene
    blurred = ndimage.convolve(scene, psf) if np.ndim(psf) else ndimage.gaussian_filter(scene, psf)
    blurred = blurred + np.random.default_rng(0).normal(0, noise, scene.shape)
    return (torch.tensor(image[None, 10:-10, 10:-10]).float() for image in (blurred, scene))


def rmse(image, truth, where=...):
    return float((image - truth)[0][where].square().mean().sqrt())


@pytest.mark.parametrize("method", KNOWN_BLUR)
@pytest.mark.parametrize(("psf", "noise"), [(1.2, 0.005), (1.2, 0.05), (HOOK, 0.005)])
def test_error_falls_inside_and_on_the_rim(method, psf, noise):
    blurred, truth = photograph(psf, noise)
    image = deblur(blurred, psf, method)
    rim = torch.ones_like(truth[0], dtype=torch.bool)
    rim[4:-4, 4:-4] = False
    assert rmse(image, truth) < 0.85 * rmse(blurred, truth)
    assert rmse(image, truth, rim) < 0.95 * rmse(blurred, truth, rim)


@every_method
def test_a_ramp_does_not_ring(method):
    ramp = torch.linspace(0, 1, 60) + torch.linspace(0, 1, 50)[:, None]
    assert (deblur(ramp, 1.5, method, noise=0.002) - ramp).abs().max() < 0.02


def test_shading_is_moved_back_by_a_lopsided_kernel():
    kernel = np.array([[0.0, 0, 0], [0, 0.6, 0.3], [0, 0.1, 0]])
    blurred, truth = photograph(kernel, 0, np.arange(50.0) + 2 * np.arange(40.0)[:, None])
    torch.testing.assert_close(deblur(blurred, kernel), truth, atol=1e-3, rtol=0)


def test_wiener_is_as_good_as_a_tuned_one_away_from_the_borders():
    blurred, truth = photograph(1.2, 0.01)
    kernel, inner = operators.GaussianPSF(1.2)((1, 1)).numpy(), np.s_[20:-20, 20:-20]
    tuned = [reference.wiener(blurred[0].numpy(), kernel, b, clip=False) for b in np.logspace(-4, 0, 9)]
    assert rmse(deblur(blurred, 1.2), truth, inner) < 1.03 * min(rmse(torch.tensor(t), truth, inner) for t in tuned)


def test_too_wide_a_psf_does_not_blow_up():
    blurred, truth = photograph(HOOK)
    assert rmse(deblur(blurred, 1.4), truth) < 1.2 * rmse(blurred, truth)


@every_method
@pytest.mark.parametrize(("gain", "offset"), [(255, -300), (1e-6, 0)])
def test_units_do_not_matter(method, gain, offset):
    blurred = next(photograph(1.0))[:, :48, :56].double()
    scaled = deblur(blurred * gain + offset, 1.0, method, noise=0.005 * gain)
    torch.testing.assert_close((scaled - offset) / gain, deblur(blurred, 1.0, method, noise=0.005), atol=1e-3, rtol=0)


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (1, 2, 9), (5, 17, 23)])
def test_flat_and_tiny_images_pass(method, shape):
    flat, varied = torch.full(shape, -2.0), torch.rand(shape, generator=torch.Generator().manual_seed(0)).half()
    with torch.device("meta"):
        same, image = deblur(flat, 2.0, method), deblur(varied, operators.DiskPSF(1.5), method)
    torch.testing.assert_close(same, flat)
    assert (image.shape, image.dtype, bool(image.isfinite().all())) == (shape, torch.float16, True)


@pytest.mark.parametrize("method", KNOWN_BLUR)
@pytest.mark.parametrize("psf", [0, 1.0, np.ones((2, 4))])
def test_a_centered_spot_stays_centered(method, psf):
    spot = (-(torch.arange(32) - 15.5).square() / 8 - (torch.arange(31)[:, None] - 15).square() / 8).exp().double()
    image = deblur(spot, psf, method, noise=0.01)
    torch.testing.assert_close(image, image.flip(0, 1), atol=2e-3, rtol=0)


def test_pixels_without_samples_are_overruled():
    blurred, truth = photograph(1.2)
    coverage = torch.randint(0, 12, truth.shape[1:], generator=torch.Generator().manual_seed(0))
    spoiled = blurred + 0.1 * (coverage == 0)
    weighted, plain = (deblur(spoiled, 1.2, "bilateral-tv", noise=0.005, coverage=c) for c in (coverage, None))
    assert rmse(weighted, truth) < min(0.95 * rmse(plain, truth), rmse(blurred, truth))


@pytest.mark.parametrize(("sigma", "guess"), [(1.0, 1.8), (1.6, 1.0)])
def test_blind_deconvolution_finds_the_width(sigma, guess):
    blurred, truth = photograph(sigma)
    found = restoration.blind_deconvolution(blurred, guess)
    taps = (found.psf.sum(0) + found.psf.sum(1)).numpy() / 2
    assert np.sqrt(np.cov(np.arange(len(taps)), aweights=taps, ddof=0)) == pytest.approx(sigma, rel=0.2)
    assert rmse(found.image, truth) < 0.9 * rmse(blurred, truth)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"method": "sharpen"}, "method"),
        ({"noise": -1}, "noise"),
        ({"radius": 1}, "no option"),
        ({"image": torch.zeros(9, 9, 3)}, "channels last"),
        ({"image": torch.full((9, 9), torch.nan)}, "NaN"),
        ({"method": "bilateral-tv", "coverage": torch.ones(3, 3)}, "coverage"),
        ({"method": "richardson-lucy", "iterations": 0}, "iterations"),
        ({"method": "richardson-lucy", "psf": [[-1.0, 3, -1]]}, "negative"),
    ],
)
def test_bad_input_is_named(bad, message):
    with pytest.raises(ValueError, match=message):
        deblur(**{"image": torch.zeros(9, 9), "psf": 1.0, **bad})
