import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

import torchsr
from torchsr.estimation import sharpness


def blurred(*sigmas):
    return torch.stack([torch.from_numpy(gaussian_filter(data.camera() / 255, s)[80:336:2, 150:406:2]) for s in sigmas])


def noise(like):
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0), dtype=like.dtype)


def test_falls_with_blur_at_any_gain():
    frames = blurred(0.5, 1, 1.5, 2.5, 4)
    scores = sharpness(frames)
    assert (scores.diff() < 0).all()
    gains = torch.tensor([0.3, 1, 2, 1, 3])[:, None, None]
    torch.testing.assert_close(sharpness((frames * gains + 5) * 1e-6), scores, rtol=0.01, atol=0)


def test_noise_spikes_and_black_frames_do_not_win():
    frames = blurred(1, 1.6, 1.6, 1.6, 1, 1, 1)
    frames[2] += 0.05 * noise(frames[2])
    frames[3, 3::9, 5::11] = 3
    frames[4], frames[5], frames[6] = 0, 0.1 * noise(frames[5]), torch.nan
    scores = sharpness(frames)
    assert scores.argmax() == 0
    assert scores[2:4].tolist() == pytest.approx([float(scores[1])] * 2, rel=0.1)
    assert not scores[4:].any()


def test_masked_pixels_have_no_effect_and_large_frames_find_their_detail():
    frames = torch.nn.functional.pad(blurred(2, 1), (800, 0, 500, 0), mode="replicate")
    mask = noise(frames) < 2
    scores = sharpness(frames, mask)
    assert scores[1] > scores[0] > 0
    assert torch.equal(sharpness(frames.where(mask, 99), mask), scores)


def test_blocky_frames_rank_below_the_good_ones(shared):
    scores = sharpness(torchsr.open_burst(shared / "sequences/mdsp_disk"))
    assert scores[20:].max() < scores[6:20].min()
    assert scores[0] < scores[:20].median()
