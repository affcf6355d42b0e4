"""Everything that the default reconstruction decided, so that it can treat other parts of a scene alike."""

from dataclasses import dataclass

from torch import Tensor

from torchsr.estimation import Levels


@dataclass(frozen=True, kw_only=True)
class Round:
    """One run of conjugate gradients. Values are in the burst's standard `Levels`.

    Attributes:
        grid: Pixels of the latent image per frame pixel.
        iterations: Steps of conjugate gradients.
        tolerance: The error allowed in the camera model; see `fastest_camera`.
        weight: The prior's, `(C, 1, 1)`.
        contrast: The prior's unit of slope, or None to take it from the image.
        curvature: The prior's share of second derivatives.
        doubt: From 0 to 1, how far the prior stiffens where the residual exceeds `mean_square`.
        mean_square: The last residual's, in the first channel.
        rejection: If not None, pixels are first dropped whose residual is far beyond this typical size.
    """

    grid: int
    iterations: int
    tolerance: float
    weight: Tensor
    contrast: float | None = None
    curvature: float = 0
    doubt: float = 0
    mean_square: float = 0
    rejection: float | None = None


@dataclass(frozen=True)
class Plan:
    """The levels and the rounds."""

    levels: Levels
    rounds: tuple[Round, ...]
