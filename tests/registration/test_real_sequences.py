import numpy as np
import pytest
import torch
from skimage.transform import ProjectiveTransform, warp

from torchsr.io import read_frames
from torchsr.registration import register


def worst_correlation(frames, transforms):
    """Between each frame and the reference, as scikit-image warps it."""
    gray = frames.mean(1).double().numpy()
    views = [warp(gray[0], ProjectiveTransform(m.numpy()), cval=np.nan) for m in transforms]
    return min(np.corrcoef(v[np.isfinite(v)], g[np.isfinite(v)])[0, 1] for v, g in zip(views, gray, strict=True))


@pytest.mark.parametrize("name", ["mdsp_text", "mdsp_chart_color", "mdsp_chart_rotation"])
def test_every_frame_aligns(shared, name):
    frames = read_frames(shared / "sequences" / name)
    found = register(frames, "auto")
    assert found.converged.all()
    assert worst_correlation(frames, found.transforms) > 0.85


def test_a_chart_turned_in_steps_of_ten_degrees(shared):
    last = register(read_frames(shared / "sequences/mdsp_chart_rotation")).transforms[-5:]
    np.testing.assert_allclose(last[:, 1, 0].atan2(last[:, 0, 0]).rad2deg(), [20, 30, 40, 50, 60], atol=0.5)


def test_a_zoom_out_from_a_repetitive_circuit_board(shared):
    frames = read_frames(shared / "sequences/pcb_zoom/pcb_zoom_out_slow.mp4")[..., 296:552, 104:360]
    found = register(frames, "auto")
    assert found.converged.all()
    assert worst_correlation(frames, found.transforms) > 0.85


def test_satellite_revisits_under_a_cloud_shift_by_less_than_a_pixel(shared):
    found = register(read_frames(shared / "sequences/probav_lr_a"), "auto")
    assert found.converged.all()
    assert found.motion == "translation"
    assert torch.all(found.transforms[:, :2, 2].abs() < 1)
