"""The latent image of the default reconstruction, and the steps that improve it."""

import torch
from torch import Tensor

from torchsr.estimation import Levels, excess_variance
from torchsr.estimation.noise import mean_among_frames
from torchsr.geometry import Flow, resize_area, scaled_shape, shift_matrices
from torchsr.geometry.filtering import box_sum, extend_edges
from torchsr.objectives import SteeredSmoothness
from torchsr.operators import PSF, Camera, ShiftedBox, fastest_camera
from torchsr.reconstruction.equations import NormalEquations
from torchsr.reconstruction.plan import Round

# The image reaches this many frame pixels beyond the reference, so that its rim is seen as often as the rest.
MARGIN = 2
# An outlier exceeds this many deviations over 3 x 3 pixels, or twice as many alone, plus this share of the slope.
_DEVIATIONS, _SLOPE_SHARE = 3, 0.4
_AMONG_FRAMES = 2.5


class Fit:
    """A burst in its standard levels, its motion, and the image so far.

    Args:
        frames: `(K, C, H, W)`.
        transforms: `(K, 3, 3)`.
        levels: Of the whole burst.
        psf: The optics.
        mask: `(K, H, W)` bool.
        flow: Local motion, as in `geometry.Flow`.
        sites: Which channels each pixel recorded, bool that broadcasts against `frames`.
        reference: The frame that is never taken for an outlier.
    """

    equations: NormalEquations

    def __init__(
        self,
        frames: Tensor,
        transforms: Tensor,
        levels: Levels,
        *,
        psf: PSF | None,
        mask: Tensor | None,
        flow: Tensor | None,
        sites: Tensor | None,
        reference: int,
    ) -> None:
        self.frames, self.transforms, self.levels = levels.standardize(frames, mask), transforms, levels
        self.psf, self.flow, self.sites, self.reference = psf, flow, sites, reference
        self.weights = self._given = None if mask is None else mask[:, None].to(frames.dtype)
        self._field = (frames.shape[2] + 2 * MARGIN, frames.shape[3] + 2 * MARGIN)
        self.image = frames.new_zeros(frames.shape[1], *self._field)
        self._grid, self._built_from = 0, (0, 0, 0, 0.0)
        self._residual: Tensor | None = None

    @property
    def residual(self) -> Tensor:
        """Frames minus their prediction, `(K, C, H, W)`."""
        if self._residual is None:
            self._residual = self.equations.residual(self.image)
        return self._residual

    def keep_residual(self, residual: Tensor) -> None:
        """Spare the prediction, when it was made for another purpose."""
        self._residual = residual

    def reject_outliers(self, typical: float) -> float:
        """Give no weight to pixels whose residual is far beyond `typical`; return the share that changed."""
        prediction = extend_edges(self.frames[:, :1] - self.residual[:, :1], 1, 1)
        rises = prediction[..., 2:, 1:-1] - prediction[..., :-2, 1:-1]
        slopes = (prediction[..., 1:-1, 2:] - prediction[..., 1:-1, :-2]).square_().addcmul_(rises, rises)
        squares = self.residual.square().sum(1, keepdim=True)
        if self._given is not None:
            squares *= self._given
        limit = _pooled(slopes).mul_(_SLOPE_SHARE**2 / 4).add_((_DEVIATIONS * typical) ** 2 + 1e-8)
        sizes = torch.maximum(_pooled(squares), squares / 4)
        outliers = sizes > limit
        if outliers.any():
            # What all frames leave unexplained, such as a star, is the image's fault and not theirs.
            outliers &= sizes > _AMONG_FRAMES * mean_among_frames(sizes, self.equations.camera)
        # The reference is trusted, except where the sensor errs at the same place in most frames.
        outliers[self.reference] &= (squares > limit).sum(0) > max(len(squares) / 2, 2)
        weights = self._given
        if outliers.any():
            weights = (~outliers).to(squares.dtype) if weights is None else weights * ~outliers
        before, after = (squares.new_ones(()) if w is None else w for w in (self.weights, weights))
        changed = float((before != after).float().mean())
        # Rebuilding the equations for a stray pixel or two would cost more than it gives.
        if changed > 2e-5:
            self.weights = weights
        return changed

    def steer(self, round_: Round) -> SteeredSmoothness:
        """The prior for this round, after moving the image to its grid."""
        stiffening = None
        if round_.doubt:
            excess = excess_variance(self.residual[:, :1], self.equations.camera, round_.mean_square, self.weights)
            stiffening = excess**round_.doubt
        if round_.grid != self._grid:
            shape = scaled_shape(self._field, round_.grid)
            self.image = resize_area(self.image, shape) if self._grid else self.image.new_zeros(len(self.image), *shape)
            self._grid = round_.grid
        return SteeredSmoothness(
            self.image, scale=round_.grid, contrast=round_.contrast, curvature=round_.curvature, stiffening=stiffening
        )

    def solve(self, round_: Round, prior: SteeredSmoothness) -> None:
        self._residual, first = None, not self._built_from[2]
        # By identity: motion and weights are replaced, never changed in place.
        sources = (id(self.transforms), id(self.weights), round_.grid, round_.tolerance)
        if sources != self._built_from:
            self.__dict__.pop("equations", None)  # frees the old ones first
            self.equations = NormalEquations(
                self._camera(round_), self.frames, self.weights, self.sites, self.levels.colors
            )
            self._built_from, self._kept_alive = sources, (self.transforms, self.weights)
        # The preconditioner knows nothing of a mosaic.
        iterations = round_.iterations * (1 if self.sites is None else 3)
        if first:
            self.image = self.equations.backproject()
        self.image = self.equations.solve(prior, round_.weight, self.image, iterations)

    def output(self, shape: tuple[int, int]) -> Tensor:
        """The image over the reference frame, in the burst's own units."""
        rim = MARGIN * self._grid
        return self.levels.restore(resize_area(self.image[:, rim:-rim, rim:-rim], shape))

    def _camera(self, round_: Round) -> Camera:
        shape = self.frames.shape[2:]
        transforms = shift_matrices(self.transforms.new_full((2,), MARGIN)) @ self.transforms
        if self.flow is not None:
            motion = Flow(transforms, self.flow, frame_shape=shape)
            return ShiftedBox(motion, shape, round_.grid, self.psf, field_shape=self._field)
        return fastest_camera(
            transforms, shape, round_.grid, self.psf, field_shape=self._field, tolerance=round_.tolerance
        )


def _pooled(values: Tensor) -> Tensor:
    return box_sum(extend_edges(values, 1, 1), 3).div_(9)
