"""Checks of the options that the classical methods share."""

import math
from numbers import Integral, Real
from typing import Any

from torch import Tensor


def check_size(value: Any, name: str) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a number from 0, not {value!r}")
    return float(value)


def check_step(step: Any) -> float:
    if not 0 < (size := check_size(step, "step")) < 2:
        raise ValueError(f"step must lie between 0 and 2, where the iteration converges, not {step!r}")
    return size


def check_iterations(iterations: Any) -> int:
    if isinstance(iterations, bool) or not isinstance(iterations, Integral) or int(iterations) < 0:
        raise ValueError(f"iterations must be a whole number from 0, not {iterations!r}")
    return int(iterations)
