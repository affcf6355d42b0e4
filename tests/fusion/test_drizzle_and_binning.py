import numpy as np
import pytest
import torch
from scipy import stats

import torchsr
from torchsr import metrics, simulate
from torchsr.geometry import pixel_grid, transform_points

BURST = simulate.burst(simulate.chart(200), 12, (20, 24), motion="affine", noise=0.01, fineness=6)
LANDED = (transform_points(BURST.transforms, pixel_grid((20, 24))).numpy() + 0.5) * 2 - 0.5


@pytest.mark.parametrize("pixfrac", [0.5, 1.0])
def test_drizzle_is_the_drizzle_packages(pixfrac):
    theirs = pytest.importorskip("drizzle.resample").Drizzle(out_shape=(40, 48), disable_ctx=True)
    for frame, landed in zip(BURST.frames[:, 0].numpy(), LANDED, strict=True):
        theirs.add_image(frame, 1.0, landed, pixfrac=pixfrac)
    ours = torchsr.fuse(BURST.frames, BURST.transforms, 2, "drizzle", pixfrac=pixfrac)[0]
    np.testing.assert_allclose(ours[8:-8, 8:-8], theirs.out_img[8:-8, 8:-8], atol=1e-4)


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_shift_and_add_is_scipys_binning(statistic):
    frames, (x, y) = BURST.frames[1:], LANDED[1:].reshape(-1, 2).T
    image, coverage = torchsr.fuse(
        frames, BURST.transforms[1:], 2, "shift-and-add", statistic=statistic, return_coverage=True
    )
    edges = [np.arange(41) - 0.5, np.arange(49) - 0.5]
    expected, counts = (stats.binned_statistic_2d(y, x, frames.flatten(), s, edges)[0] for s in (statistic, "count"))
    np.testing.assert_array_equal(coverage, counts)
    np.testing.assert_allclose(image[0][counts > 0], expected[counts > 0], atol=1e-6)


def test_normalized_convolution_gains_by_following_an_edge():
    def edge(points):
        return torch.tanh(3 * (points[..., 0] - 0.6 * points[..., 1] - 6))

    frames, truth = edge(torch.tensor((LANDED + 0.5) / 2 - 0.5)), edge((pixel_grid((40, 48)) + 0.5) / 2 - 0.5)[None]
    plain, adapted = (
        metrics.psnr(torchsr.fuse(frames, BURST.transforms, 2, "normalized-convolution", adaptive=a), truth)
        for a in (False, True)
    )
    assert adapted > plain + 2
