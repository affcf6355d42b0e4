"""What `super_resolve` returns."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Result:
    """The sharper image, and what was learned about the burst.

    Attributes:
        image: `(C, scale * H, scale * W)`, in the frames' units.
        transforms: `(K, 3, 3)` float64; entry k maps a pixel of frame k to a pixel of the reference.
        used: `(K,)` bool, false for frames that were left out.
        reasons: For each frame, why it was left out, or None.
        motion: The name of the motion model, or "given".
        noise: The standard deviation of what the model leaves unexplained, in the frames' units.
    """

    image: Tensor = field(repr=False)
    transforms: Tensor = field(repr=False)
    used: Tensor = field(repr=False)
    reasons: tuple[str | None, ...] = field(repr=False)
    motion: str
    noise: float
