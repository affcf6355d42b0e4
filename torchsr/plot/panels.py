"""Images beside each other, for comparison by eye."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsr._checks import as_float, as_tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In pixels of the picture.
_LEAST_PANEL, _GAP, _LABEL, _FONT = 384, 12, 40, 18
_DPI = 128  # a power of two, so that sizes in inches are exact


def side_by_side(images: Mapping[str, Any], *, value_range: tuple[float, float] | None = None) -> "Figure":
    """A matplotlib figure of labeled images in a row, at one height and on one scale of brightness.

    Pixels are enlarged as squares, never smoothed. The figure is not known to pyplot and needs no
    closing: save it with `figure.savefig(path)`.

    Args:
        images: From label, shown as plain text, to image: `(3, H, W)`, `(1, H, W)` or `(H, W)`.
        value_range: The values shown as black and as white. By default the extremes of all the images.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    if not isinstance(images, Mapping) or not images:
        raise ValueError("images must be a dictionary from label to image, with at least one entry")
    panels = {str(label): _as_rgb(image, f"images[{label!r}]") for label, image in images.items()}
    black, white = _extremes(list(panels.values())) if value_range is None else value_range
    if not -math.inf < black < white < math.inf:
        raise ValueError(f"value_range must be (black, white) with black below white, not {value_range}")

    tallest = max(len(panel) for panel in panels.values())
    height = tallest * math.ceil(_LEAST_PANEL / tallest)
    widths = [max(1, round(height * panel.shape[1] / len(panel))) for panel in panels.values()]
    full_width, full_height = sum(widths) + _GAP * (len(widths) + 1), _GAP + height + _LABEL
    figure = Figure((full_width / _DPI, full_height / _DPI), _DPI, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    left = _GAP
    for (label, panel), width in zip(panels.items(), widths, strict=True):
        axes = figure.add_axes((left / full_width, _GAP / full_height, width / full_width, height / full_height))
        shades = ((panel - black) / (white - black)).nan_to_num(0).clamp(0, 1)
        axes.imshow((255 * shades).round().byte().numpy(), interpolation="nearest", aspect="auto", origin="upper")
        axes.set_title(label, size=_FONT * 72 / _DPI, color="black", parse_math=False, usetex=False)
        axes.set_axis_off()
        left += width + _GAP
    return figure


def _as_rgb(image: Any, name: str) -> Tensor:
    """`(H, W, 3)` on the CPU."""
    values = as_float(as_tensor(image, name), name).detach().cpu().double()
    if values.ndim < 2 or values.shape[:-2] not in ((), (1,), (3,)) or not values.numel():
        raise ValueError(f"{name} must have shape (3, H, W), (1, H, W) or (H, W), not {tuple(values.shape)}")
    return values.expand(3, -1, -1).permute(1, 2, 0)


def _extremes(panels: list[Tensor]) -> tuple[float, float]:
    finite = torch.cat([panel[panel.isfinite()] for panel in panels])
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    spare = 0 if low < high else abs(low) or 1  # flat images come out mid-gray
    return low - spare, high + spare
