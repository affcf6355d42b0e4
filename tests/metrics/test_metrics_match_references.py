import math

import pytest
import torch
from skimage import data
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from torchsr.geometry import shift_matrices
from torchsr.metrics import motion_error, psnr, ssim


@pytest.fixture(scope="module")
def pair():
    truth = torch.tensor(data.astronaut()[100:150, 200:270]).permute(2, 0, 1).double() / 255
    return truth + 0.05 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0)), truth


@pytest.mark.parametrize("white", [1e-6, 1, 4095])
@pytest.mark.parametrize("border", [0, 5])
def test_psnr_and_ssim_match_scikit_image(pair, white, border, device):
    image, truth = (white * values.to(device) for values in pair)
    inner = [v[:, border : 50 - border, border : 70 - border].cpu().numpy() for v in (truth, image)]
    similarity = structural_similarity(
        *inner, data_range=white, channel_axis=0, gaussian_weights=True, use_sample_covariance=False
    )
    ratio = peak_signal_noise_ratio(*inner, data_range=white)
    assert float(psnr(image, truth, data_range=white, border=border)) == pytest.approx(ratio)
    assert float(ssim(image, truth, data_range=white, border=border)) == pytest.approx(similarity, abs=1e-6)


@pytest.mark.parametrize(("metric", "best"), [(psnr, math.inf), (ssim, 1)])
def test_a_batch_gives_one_value_for_each_image(pair, metric, best):
    image, truth = pair
    images, truths = torch.stack([image, truth]), torch.stack([truth, truth])
    with torch.device("meta"):
        values = metric(images, truths)
    assert values.tolist() == pytest.approx([float(metric(image, truth)), best])
    assert metric(image[0].numpy(), truth[0]) == metric(image[:1], truth[:1])


def test_integers_do_not_wrap_around():
    black = torch.zeros(1, 4, 4, dtype=torch.uint8)
    assert float(psnr(black, black + 51)) == pytest.approx(20 * math.log10(5))


@pytest.mark.parametrize("metric", [psnr, ssim])
def test_bad_arguments_are_named(pair, metric):
    image, truth = pair
    with pytest.raises(ValueError, match="one shape"):
        metric(image[:1], truth)
    for name, value in [("border", 25), ("border", -1), ("data_range", 0)]:
        with pytest.raises(ValueError, match=name):
            metric(image, truth, **{name: value})


def test_motion_error_of_shifts_leaves_out_the_reference():
    true = shift_matrices(torch.tensor([[1.0, 2], [0, 0], [5, 5]]))
    estimated = shift_matrices(torch.tensor([[4.0, 6], [0, 0], [5, 5]]))
    with torch.device("meta"):
        error = motion_error(2 * estimated, true, (40, 90))
    assert float(error) == pytest.approx(5 / math.sqrt(2))
    assert motion_error(true[1:2], true[1:2], (40, 90)) == 0


@pytest.mark.parametrize("shape", [(17, 23), (300, 500)])
def test_motion_error_of_a_stretch_has_a_closed_form(shape):
    stretch = torch.tensor([1.01, 1, 1], dtype=torch.float64).diag()[None]
    rms_x = math.sqrt((shape[1] - 1) * (2 * shape[1] - 1) / 6)
    assert float(motion_error(stretch, torch.eye(3)[None], shape)) == pytest.approx(0.01 * rms_x, rel=1e-4)
