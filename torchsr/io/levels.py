"""Which values an integer file shows as black and white, and what the user is told about it."""

import math
import warnings
from pathlib import Path

import numpy as np
from torch import Tensor

from torchsr.io.burst import Burst
from torchsr.io.raster import float_strips

_SAMPLE_SIZE = 1 << 18
_DIM = 0.1  # floats that never reach this were not meant to have white at 1
_BLACK = 0.5 / 255
_ADVICE = "a float .tif or a .fits keeps them"


def choose_levels(image: Tensor, dtype: np.dtype, path: Path, like: Burst | None) -> tuple[float, float]:
    """0 and 1 for a `(C, H, W)` image, unless it comes from a burst of floats that plainly has other units."""
    white_level = like.white_level if like else None
    missing, lost, low, high = 0, 0, math.inf, -math.inf
    floor = -1.5 if dtype.kind == "i" else -0.5  # overshoot is normal; half the range beyond means other units
    for values in float_strips(image):
        finite = np.isfinite(values)
        missing += int(np.count_nonzero(np.isnan(values)))
        lost += int(np.count_nonzero((values < floor) | (values > 1.5)))
        low = min(low, float(values.min(initial=np.inf, where=finite)))
        high = max(high, float(values.max(initial=-np.inf, where=finite)))
    outside = lost > image.numel() / 100
    if like and white_level is None and low < high and (outside or high < _DIM):
        black, white = _stretch(image) or (low, high)
        blank = f", and {missing} NaN values are black" if missing else ""
        _warn(f"values from {black:.4g} to {white:.4g} were stretched from black to white in {path}{blank}: {_ADVICE}")
        return black, white
    if missing or outside:
        what = f"{missing} values are NaN" if missing else f"{lost} values are far outside 0..1"
        _warn(f"{what} and were clipped in {path}: {_ADVICE}")
    elif white_level is None and image.is_floating_point() and high < _BLACK and (low or high):
        _warn(f"no value is above {high:.4g}, so {path}, which holds 0..1, looks black: {_ADVICE}")
    return 0, 1


def _stretch(image: Tensor) -> tuple[float, float] | None:
    """The range without the darkest and brightest thousandth, so that one star does not darken the rest."""
    step = math.ceil(math.sqrt(image.numel() / _SAMPLE_SIZE))
    sample = image[:, ::step, ::step].double().numpy()
    sample = sample[np.isfinite(sample)]
    black, white = np.quantile(sample, (0.001, 0.999)).tolist() if sample.size else (0, 0)
    return (black, white) if black < white else None


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
