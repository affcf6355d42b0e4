import numpy as np
import pytest
import torch
from scipy import ndimage

from torchsr import simulate
from torchsr.fusion import irregular_median, median


def noise(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("radius", "shift"), [(0.5, 1.0), (0.85, 1.0), (0.2, 0.01)])
def test_every_circle_has_its_median(radius, shift, monkeypatch):
    monkeypatch.setattr(median, "_SAMPLES_PER_BAND", 100)
    frames, mask = noise(9, 2, 6, 7), noise(9, 6, 7) > 0.1
    transforms = simulate.random_motion(9, (6, 7), shift=shift)
    y, x = np.mgrid[:6, :7]
    points = np.einsum("kij,jhw->khwi", transforms.numpy(), np.stack([x, y, np.ones_like(x)]))[mask.numpy(), :2]
    values = frames.permute(0, 2, 3, 1)[mask].numpy()
    expected = [np.median(values[np.hypot(*(points - point).T) <= radius], 0) for point in points]
    with torch.device("meta"):
        filtered = irregular_median(frames, transforms, mask=mask, radius=radius).permute(0, 2, 3, 1)
    np.testing.assert_allclose(filtered[mask], expected)
    assert torch.equal(filtered[~mask], frames.permute(0, 2, 3, 1)[~mask])


def test_one_frame_gets_the_ordinary_median_filter():
    frame = noise(1, 1, 9, 11)
    filtered = irregular_median(frame, torch.eye(3)[None], radius=1.5)
    np.testing.assert_allclose(filtered[0, 0, 1:-1, 1:-1], ndimage.median_filter(frame[0, 0], 3)[1:-1, 1:-1])


def test_outliers_go_and_unknown_pixels_have_no_say():
    frames, transforms = torch.ones(7, 1, 8, 8), torch.eye(3).repeat(7, 1, 1)
    frames[0, 0, 2, 2], frames[1, 0, 4, 4] = 100, torch.nan
    frames[4:], transforms[4:] = 50, torch.nan
    expected = frames.clone()
    expected[0] = 1
    torch.testing.assert_close(irregular_median(frames, transforms), expected, equal_nan=True)
    assert frames[0, 0, 2, 2] == 100


def test_gradient_reaches_the_frames():
    transforms = simulate.random_motion(3, (5, 5))
    assert torch.autograd.gradcheck(
        lambda frames: irregular_median(frames, transforms), noise(3, 1, 5, 5).requires_grad_(), fast_mode=True
    )


def test_negative_radius_is_refused():
    with pytest.raises(ValueError, match="radius"):
        irregular_median(noise(1, 1, 5, 5), torch.eye(3)[None], radius=-1)
