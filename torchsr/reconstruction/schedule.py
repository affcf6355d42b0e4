"""How long the default reconstruction works, and on what grid: clean data repay more of both."""

import math

_COARSEST_GRID, _CLEAN_GRID = 4, 6
_ROUGH_TOLERANCE, _TOLERANCE_PER_NOISE = 0.05, 0.2
_DOUBTFUL_NOISE, _PLAIN_NOISE = 0.11, 0.16
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 7
# Settled: a round lowers the noise by less than this factor, and motion explains less than this share of it.
_SETTLED_NOISE, _SETTLED_MOTION = 1.2, 0.05


class Schedule:
    """What the present round does.

    Attributes:
        grid: Pixels of the latent image per frame pixel.
        iterations: Steps of conjugate gradients.
        tolerance: The error allowed in the camera model; see `fastest_camera`.
        doubt: From 0 to 1, how far the prior stiffens where frames disagree more than elsewhere.
        refines: Whether motion is refined after them.
        rejects: Whether outliers are then looked for.
        last: Whether they give the result.
    """

    def __init__(self, scale: float, *, fast: bool, refining: bool, robust: bool) -> None:
        self._fast, self._refining, self._round, self._noise = fast, refining, 1, math.inf
        self.grid = max(2, math.ceil(scale)) if fast else max(_COARSEST_GRID, math.floor(scale) + 1)
        self.iterations = 4 if fast else 5
        self.tolerance, self.doubt = _ROUGH_TOLERANCE, 0.0
        # The first image is too smooth to measure motion against.
        self.refines = self.rejects = self.last = False
        self._robust = robust

    @property
    def share_done(self) -> float:
        return 1.0 if self.last else self._round / max(self._round + 1, 2 if self._fast else _FEWEST_ROUNDS)

    def advance(self, noise: float, grid_error: float, moved: float, rejected: float, mismatch: float) -> None:
        """Plan the next round.

        Args:
            noise: The noise, relative to the image's typical slope.
            grid_error: The model's error on this grid, in the same unit.
            moved: The share of the residual that this round's change of motion explained.
            rejected: The share of the pixels that became outliers, or ceased to be.
            mismatch: From 0 to 1, how unlike white noise the residual is.
        """
        self._round += 1
        settled = noise * _SETTLED_NOISE >= self._noise and moved < 4 * _SETTLED_MOTION
        self._noise = noise
        if self._fast:
            self.iterations, self.last = 5, self._round > 2 or noise < 2 * _DOUBTFUL_NOISE
            return
        if self._round > 2 and noise * _TOLERANCE_PER_NOISE < self.tolerance / 1.5:
            self.tolerance = max(noise * _TOLERANCE_PER_NOISE, 0.005)
        if self._round > 2 and self.grid < _CLEAN_GRID and noise < 2 * grid_error:
            self.grid, settled = _CLEAN_GRID, False
        # In clean data, a residual at an edge is detail still to be fitted. In real data it becomes ripple.
        self.doubt = min(max(noise / _DOUBTFUL_NOISE - 1, 0), 1) if self._round > 2 else 0
        # The cleaner the data, the lighter the prior, and the worse the system's condition.
        self.iterations = round(min(max(1.7 / math.sqrt(noise + 1e-9), 5), 14))
        # Under light, white noise the weight is right at once, and another round would add 0.03 dB.
        plain = noise < _PLAIN_NOISE and not mismatch and rejected < 1e-3
        self.last = self._round >= _MOST_ROUNDS or (settled and self._round >= _FEWEST_ROUNDS - plain)
        self.rejects = self._robust and (self._round == 2 or rejected > 1e-3)
        self.refines = self._refining and (
            self._round == 2 or moved > _SETTLED_MOTION or self._round > 3 or self.rejects
        )
