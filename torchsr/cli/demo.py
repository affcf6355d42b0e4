"""A demonstration that needs no files."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from torchsr.cli.options import Device, Quiet, find_device
from torchsr.cli.reporting import print_summary, progress_bar

if TYPE_CHECKING:
    from torch import Tensor

_COUNT, _SIDE, _SCALE, _NOISE = 16, 128, 3, 1 / 255
_CHART_SIZE = 768


def demo(
    *,
    output: Annotated[Path, Parameter(alias="-o")] = Path("demo.png"),
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Super-resolve a simulated burst of a chart, and save a picture of before and after.

    Args:
        output: The picture to write: .png, .tif or .jpg.
    """
    from torch.nn.functional import interpolate

    from torchsr import io, metrics, simulate
    from torchsr.pipeline import super_resolve

    where = None if device is None else find_device(device)
    io.check_output(output)
    with progress_bar(quiet=quiet) as progress:
        progress("simulating", 0)
        burst = simulate.burst(simulate.chart(_CHART_SIZE), _COUNT, (_SIDE, _SIDE), _SCALE, noise=_NOISE)
        start = time.perf_counter()
        result = super_resolve(burst.frames, scale=_SCALE, device=where, progress=progress)
        seconds = time.perf_counter() - start

    bicubic = interpolate(burst.frames[:1], scale_factor=_SCALE, mode="bicubic")[0]
    before, after = (float(metrics.psnr(image, burst.truth)) for image in (bicubic, result.image))
    panels = {
        f"One of {_COUNT} frames": burst.frames[0],
        f"Bicubic ×{_SCALE}: {before:.1f} dB": bicubic,
        f"torchsr ×{_SCALE}: {after:.1f} dB": result.image,
        "Truth": burst.truth,
    }
    io.write_image(output, _picture(panels))
    if not quiet:
        print_summary(result, seconds, PSNR=f"{after:.1f} dB, bicubic {before:.1f} dB", wrote=str(output))


def _picture(panels: dict[str, "Tensor"]) -> "Tensor":
    """`(3, H, W)` uint8."""
    import torch
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from torchsr.plot import side_by_side

    pixels, (width, height) = FigureCanvasAgg(side_by_side(panels, value_range=(0, 1))).print_to_buffer()
    return torch.frombuffer(bytearray(pixels), dtype=torch.uint8).view(height, width, 4).permute(2, 0, 1)[:3]
