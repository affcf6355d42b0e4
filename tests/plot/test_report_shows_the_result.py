from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch.nn import functional as F

from torchsr import metrics, plot


def outcome(frame, count=6, scale=2, **changes):
    """A result whose image is the bicubic enlargement itself, and which leaves out every fourth frame."""
    generator = torch.Generator().manual_seed(0)
    image = F.interpolate(frame[None], [round(scale * side) for side in frame.shape[1:]], mode="bicubic")[0]
    transforms = torch.eye(3, dtype=torch.float64).repeat(count, 1, 1)
    transforms[1:, :2, 2] = torch.randn(count - 1, 2, generator=generator, dtype=torch.float64)
    used = torch.arange(count) % 4 != 3
    fields = {
        "image": image,
        "reference_frame": frame,
        "scale": scale,
        "transforms": transforms,
        "used": used,
        "reasons": tuple(None if kept else f"blurred to {k}%" for k, kept in enumerate(used)),
        "names": tuple(rf"_$\bad{{{k}$" + "\n写\udcff.png" for k in range(count)),
        "residuals": (0.01 + 0.002 * torch.rand(count, generator=generator)).where(used, torch.nan),
        "motion": "affine",
        "noise": 0.01,
        "psf": 0.4,
        "coverage": 0.9,
        "ring_correlation": metrics.ring_correlation(image, image, scale) if count > 1 else None,
    }
    return SimpleNamespace(**fields | changes)


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize(
    ("shape", "scale", "panels"), [((3, 17, 23), 2.5, 2), ((13, 20, 9), 2, 2), ((1, 300, 410), 3, 3)]
)
def test_bicubic_and_result_show_one_place_at_one_contrast(shape, scale, panels):
    shown = [image.get_array() for image in plot.comparison(outcome(1e-6 * random(*shape), scale=scale)).images]
    assert len(shown) == panels
    np.testing.assert_allclose(shown[-2], shown[-1], atol=1e-3)
    assert np.ptp(shown[-1]) > 0.9


def test_the_crop_goes_to_the_detail():
    frame = torch.zeros(1, 400, 600)
    frame[:, 280:, 30:150] = random(1, 120, 120)
    assert plot.comparison(outcome(frame)).images[-1].get_array().std() > 0.15


def test_charts_hold_the_results_numbers():
    result = outcome(random(1, 20, 30))
    given = Figure().subplots(1, 3)
    assert [
        chart(result, axes=a)
        for chart, a in zip((plot.shifts, plot.residuals, plot.ring_correlation), given, strict=True)
    ] == list(given)
    moved = result.transforms[result.used, :2, 2]
    path, cell = given[0].child_axes
    np.testing.assert_allclose(path.collections[0].get_offsets(), moved, atol=1e-9)
    np.testing.assert_allclose(cell.collections[0].get_offsets(), moved - moved.round(), atol=1e-9)
    np.testing.assert_allclose(given[1].collections[0].get_offsets()[:, 1], result.residuals[result.used])
    (label,) = given[1].get_legend().get_texts()
    assert label.get_text().startswith(r"frame 3 (_$\bad{3$") and label.get_text().endswith("blurred to 3%")
    np.testing.assert_allclose(given[2].lines[0].get_ydata(), result.ring_correlation.correlation)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "fill", "summary"), [(1, 0.0, "1 of 1"), (1000, torch.nan, "750 of 1000")])
def test_report_draws_odd_results_and_names(count, fill, summary, tmp_path):
    figure = plot.report(outcome(torch.full((2, 17, 23), fill), count, psf=torch.ones(3, 3)))
    figure.savefig(tmp_path / "report.png")
    assert figure.get_suptitle().startswith(summary)
