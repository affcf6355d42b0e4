"""Global motion as modules whose parameters an optimizer can move."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsr._checks import as_transforms, check_reference, check_shape
from torchsr.geometry.grid import centering_matrix, pixel_grid, shift_matrices, transform_points

_ASSUMED_SHAPE = (128, 128)
# A typical change of brightness from one pixel to the next, as a share of the image's range.
_TYPICAL_SLOPE = 0.06

_Generator = dict[tuple[int, int], int]
_SHIFTS: tuple[_Generator, ...] = ({(0, 2): 1}, {(1, 2): 1})
_TURN: _Generator = {(0, 1): -1, (1, 0): 1}
_ZOOM: _Generator = {(0, 0): 1, (1, 1): 1}
_SHEARS: tuple[_Generator, ...] = ({(0, 0): 1, (1, 1): -1}, {(0, 1): 1, (1, 0): 1})
_TILTS: tuple[_Generator, ...] = ({(2, 0): 1}, {(2, 1): 1})


def pixels_per_step(frame_shape: Sequence[int]) -> float:
    """The shift of a whole frame that is about as stiff as a unit change of one pixel."""
    return 1 / (_TYPICAL_SLOPE * math.sqrt(frame_shape[0] * frame_shape[1]))


class Motion(nn.Module):
    """The motion of `K` frames; calling it gives `(K, 3, 3)` float64 maps from each frame to the reference.

    Each matrix is `start @ exp(Σ steps[k, p] · generator[p])`, the exponential taken about the frame's
    center. `steps` begins at zero, and is scaled so that a squared misfit of frames in 0..1 is about as
    stiff in it as in a pixel of the image: one optimizer with one step size can move both.

    Motion that no matrix describes is a subclass that overrides `map`; its matrices are then only the global part.

    Args:
        count: The number of frames, which all start at the identity; see also `from_matrices`.
        reference: The frame that is held fixed, or None to let all move.
        frame_shape: `(H, W)`, which sets the scale of `steps`. If None, the first operator sets it.
    """

    name: ClassVar[str]
    _generators: ClassVar[tuple[_Generator, ...]]
    start: Tensor
    movable: Tensor
    frame_size: Tensor
    version: Tensor

    def __init__(self, count: int, *, reference: int | None = 0, frame_shape: Sequence[int] | None = None) -> None:
        super().__init__()
        if not isinstance(count, int) or count < 1:
            raise ValueError("count must be a number of frames; to start from matrices, use from_matrices")
        self.steps = nn.Parameter(torch.zeros(count, len(self._generators), dtype=torch.float64, device="cpu"))
        movable = torch.ones(count, dtype=torch.bool, device="cpu")
        if reference is not None:
            movable[check_reference(reference, count)] = False
        size = (0, 0) if frame_shape is None else check_shape(frame_shape, "frame_shape")
        self.register_buffer("start", shift_matrices(self.steps.detach()[:, :2]))
        self.register_buffer("movable", movable)
        self.register_buffer("frame_size", torch.tensor(size, device="cpu"))
        self.register_buffer("version", torch.tensor(1, device="cpu"))

    @classmethod
    def from_matrices(
        cls, transforms: Any, *, reference: int | None = None, frame_shape: Sequence[int] | None = None
    ) -> Self:
        """Start from `transforms` `(K, 3, 3)`, or from the nearest motion that this model can express.

        The frame held fixed is `reference`: by default the first whose matrix is the identity, or else 0.
        """
        matrices = as_transforms(transforms).detach()
        matrices = cls.nearest(matrices, frame_shape or _ASSUMED_SHAPE)
        if reference is None:
            identity = torch.eye(3, dtype=torch.float64, device=matrices.device)
            reference = int(((matrices - identity).abs().amax((1, 2)) < 1e-9).int().argmax())
        motion = cls(len(matrices), reference=reference, frame_shape=frame_shape).to(matrices.device)
        motion.start.copy_(matrices)
        return motion

    @classmethod
    def generators(cls, device: torch.device | str | None = None) -> Tensor:
        """The directions in which this model can leave the identity, `(P, 3, 3)`.

        Each model's generators begin with those of the simpler models.
        """
        flat = [0] * (9 * len(cls._generators))
        for index, entries in enumerate(cls._generators):
            for (row, column), value in entries.items():
                flat[9 * index + 3 * row + column] = value
        return torch.tensor(flat, dtype=torch.float64, device=device).reshape(-1, 3, 3)

    @classmethod
    def increments(cls, steps: Tensor, frame_shape: Sequence[int]) -> Tensor:
        """Steps `(K, P)` along the generators, in pixels at the frame's edge, as matrices `(K, 3, 3)`."""
        centering = centering_matrix(frame_shape, device=steps.device)
        generators = torch.linalg.inv(centering) @ cls.generators(steps.device) @ centering * centering[0, 0]
        matrices = torch.linalg.matrix_exp((steps[..., None, None] * generators).sum(-3))
        if cls is Homography:
            return matrices
        # Rounding in the exponential must not turn an affine map into a homography.
        last_row = torch.eye(3, dtype=matrices.dtype, device=steps.device)[2:].expand_as(matrices[..., 2:, :])
        return torch.cat([matrices[..., :2, :], last_row], -2)

    @classmethod
    def nearest(cls, transforms: Tensor, frame_shape: Sequence[int]) -> Tensor:
        """The matrices of this model that move a frame's pixels most like `transforms`, by least squares."""
        height, width = frame_shape
        center = transforms.new_tensor([width - 1, height - 1]) / 2
        offsets = (pixel_grid((5, 5), device=transforms.device).reshape(-1, 2) - 2) / 5
        offsets = offsets * transforms.new_tensor([width, height])
        landed = transform_points(transforms, offsets + center)
        linear = cls._fit_linear(landed.mT @ offsets, offsets.square().sum(0))
        fitted = shift_matrices(landed.mean(1) - linear @ center)
        fitted[:, :2, :2] = linear
        # Matrices that the model already expresses come back without rounding.
        unchanged = (fitted - transforms).abs().amax((1, 2), keepdim=True) < 1e-11
        return torch.where(unchanged & (transforms[:, 2:, :2] == 0).all(2, keepdim=True), transforms, fitted)

    @staticmethod
    def _fit_linear(covariance: Tensor, spread: Tensor) -> Tensor:
        return covariance / spread

    def forward(self) -> Tensor:
        height, width = self.frame_size.tolist()
        shape = (height, width) if height else _ASSUMED_SHAPE
        return self.start @ self.increments(self.steps * self.movable[:, None] * pixels_per_step(shape), shape)

    def map(self, points: Tensor) -> Tensor:
        """Where points `(..., 2)` of each frame lie in the reference frame, `(K, ..., 2)`."""
        return transform_points(self(), points)

    @property
    def projective(self) -> bool:
        """Whether the matrices are the whole of the motion."""
        return type(self).map is Motion.map

    def adopt_frame_shape(self, frame_shape: Sequence[int]) -> None:
        """Scale `steps` for frames of this shape, unless they are scaled or have moved already."""
        if not self.frame_size.any() and not self.steps.any():
            self.frame_size = self.frame_size.new_tensor(check_shape(frame_shape, "frame_shape"))

    def __len__(self) -> int:
        return len(self.start)

    def extra_repr(self) -> str:
        return f"count={len(self)}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `.half()` on an enclosing network must not round coordinates: follow the device alone.
        def keep_type(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        return super()._apply(keep_type, recurse)


class Translation(Motion):
    """A shift: 2 parameters a frame."""

    name = "translation"
    _generators = _SHIFTS

    @staticmethod
    def _fit_linear(covariance: Tensor, spread: Tensor) -> Tensor:
        return torch.eye(2, dtype=covariance.dtype, device=covariance.device).expand_as(covariance)


class Euclidean(Motion):
    """A shift and a rotation: 3 parameters a frame."""

    name = "euclidean"
    _generators = (*_SHIFTS, _TURN)

    @staticmethod
    def _fit_linear(covariance: Tensor, spread: Tensor) -> Tensor:
        linear = Similarity._fit_linear(covariance, spread)
        return linear / linear[:, :, :1].norm(dim=1, keepdim=True)


class Similarity(Motion):
    """A shift, a rotation and a zoom: 4 parameters a frame."""

    name = "similarity"
    _generators = (*_SHIFTS, _TURN, _ZOOM)

    @staticmethod
    def _fit_linear(covariance: Tensor, spread: Tensor) -> Tensor:
        cos = (covariance[:, 0, 0] + covariance[:, 1, 1]) / spread.sum()
        sin = (covariance[:, 1, 0] - covariance[:, 0, 1]) / spread.sum()
        return torch.stack([cos, -sin, sin, cos], 1).reshape(-1, 2, 2)


class Affine(Motion):
    """A shift and any linear map: 6 parameters a frame."""

    name = "affine"
    _generators = (*_SHIFTS, _TURN, _ZOOM, *_SHEARS)


class Homography(Motion):
    """A plane seen in perspective: 8 parameters a frame."""

    name = "homography"
    _generators = (*_SHIFTS, _TURN, _ZOOM, *_SHEARS, *_TILTS)

    @classmethod
    def nearest(cls, transforms: Tensor, frame_shape: Sequence[int]) -> Tensor:
        return transforms


MOTION_MODELS: dict[str, type[Motion]] = {
    model.name: model for model in (Translation, Euclidean, Similarity, Affine, Homography)
}
"""The models by name, simplest first."""
