import math

import matplotlib
import numpy as np
import pytest
import torch

from torchsr.plot import side_by_side


def panels(figure):
    figure.canvas.draw()
    picture = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
    bounds = (axes.bbox.extents.round().astype(int) for axes in figure.axes)
    return [picture[bottom:top, left:right][::-1] for left, bottom, right, top in bounds]


def test_pixels_become_exact_squares_whatever_the_settings(device):
    generator = torch.Generator().manual_seed(0)
    small, large = (
        torch.randint(256, shape, generator=generator, dtype=torch.uint8) for shape in [(8, 12), (3, 16, 24)]
    )
    with matplotlib.rc_context({"image.origin": "lower", "image.interpolation": "bicubic"}):
        shown = panels(side_by_side({"small": small.to(device), "large": large}, value_range=(0, 1)))
    assert (shown[0] == small.numpy().repeat(48, 0).repeat(48, 1)[..., None]).all()
    assert (shown[1] == large.permute(1, 2, 0).numpy().repeat(24, 0).repeat(24, 1)).all()


def test_images_share_one_scale_of_brightness():
    images = {"a": torch.tensor([[1e-6, math.nan]]), "b": torch.tensor([[2e-6]]), "c": torch.tensor([[6e-6]])}
    assert [panel[0, 0, 0] for panel in panels(side_by_side(images))] == [0, 51, 255]
    assert (panels(side_by_side({"flat": torch.zeros(2, 2)}))[0] == 128).all()


def test_labels_are_plain_text():
    label = r"a_$\frac{$.png"
    figure = side_by_side({label: torch.eye(4)})
    figure.canvas.draw()
    assert figure.axes[0].get_title() == label


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="dictionary"):
        side_by_side([torch.eye(4)])
    with pytest.raises(ValueError, match=r"images\['a'\] must have shape"):
        side_by_side({"a": torch.zeros(8, 8, 3)})
    with pytest.raises(ValueError, match="value_range"):
        side_by_side({"a": torch.eye(4)}, value_range=(1, 1))
