"""Shifts from a curve through the peak of a correlation (Gilman, section 3.2.1)."""

import torch
from torch import Tensor

from torchsr._checks import check_choice
from torchsr.geometry import Motion
from torchsr.registration.alignment import Alignment
from torchsr.registration.pyramid import Pyramid
from torchsr.registration.whole_shifts import correlate, whole_shifts


def fit_correlation_peak(
    pyramid: Pyramid,
    reference: int,
    model: type[Motion],
    start: Tensor | None,
    *,
    measure: str = "coefficient",
    fit: str = "parabola",
) -> Alignment:
    """Find the nearest whole shift, and the fraction from the correlations `c₋₁, c₀, c₁` along each axis.

    Args:
        pyramid: The burst.
        reference: The index of the frame that the others are mapped to.
        model: Always a translation.
        start: A guess `(K, 3, 3)`, or None.
        measure: "plain", the sum of products (3.22), which a brighter side biases; "normalized", that over
            both norms (3.23); or "coefficient", the same without the means (3.26).
        fit: "pyramid", `(c₁ - c₋₁) / (2c₀ - 2 min(c₁, c₋₁))` (3.24), or "parabola",
            `(c₁ - c₋₁) / (4c₀ - 2c₁ - 2c₋₁)` (3.25).
    """
    check_choice(measure, ("plain", "normalized", "coefficient"), "measure")
    check_choice(fit, ("pyramid", "parabola"), "fit")
    shifts = whole_shifts(pyramid, reference, start)
    target = [each[0] for each in pyramid.unsmoothed(slice(reference, reference + 1))]
    parts = pyramid.levels[0].chunks(len(shifts))
    scores = torch.cat([correlate(*pyramid.unsmoothed(p), target[0], target[1], shifts[p], measure) for p in parts])
    before, peak, after = torch.stack([scores[:, 1], scores[:, :, 1]], 2).unbind(1)
    drop = peak - before.minimum(after) if fit == "pyramid" else 2 * peak - before - after
    fraction = (after - before) / (2 * drop)
    # A curve with no summit between its samples has found nothing.
    return Alignment.of_shifts(shifts + fraction.where((drop > 0) & (fraction.abs() <= 1), torch.nan))
