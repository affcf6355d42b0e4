"""Rounds of the default reconstruction, each set from what the one before left unexplained."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsr.geometry import Motion
from torchsr.reconstruction.fit import Fit
from torchsr.reconstruction.plan import Round
from torchsr.reconstruction.refinement import linearize_motion, supported_model
from torchsr.reconstruction.schedule import Schedule
from torchsr.reconstruction.weight import contrast, curvature, grid_error, prior_weight

_FIRST_WEIGHT = 0.015
# An image much steeper than its frames is ringing, as under too wide a PSF, and must not lighten the prior.
_MOST_STEEPENING = 3
_HEAVY_NOISE = 0.35
_CLEAN_NOISE, _STALLED, _MISMATCH_CURVATURE = 0.05, 0.6, 0.35


@dataclass(frozen=True)
class Lesson:
    """The rounds that were run, the motion model, and the noise and each frame's residual in standard levels."""

    rounds: tuple[Round, ...]
    model: type[Motion] | None
    noise: float
    residuals: Tensor


def learn(
    fit: Fit, schedule: Schedule, model: type[Motion] | None, *, widen: bool, progress: Callable[[float], None]
) -> Lesson:
    """Improve `fit` until `schedule` says stop, refining its motion within `model` if there is one."""
    steepest = _MOST_STEEPENING * contrast(fit.frames[:: len(fit.frames) // 4 + 1], 1).amax(0)
    mean_square_slope, previous = float(fit.frames[fit.reference, 0].diff(dim=-1).square().mean()) * 2, math.inf
    ones = fit.frames.new_ones(len(fit.image), 1, 1)
    current = Round(grid=schedule.grid, iterations=schedule.iterations, tolerance=schedule.tolerance, weight=ones)
    prior = fit.steer(current)
    rounds = [replace(current, weight=ones * _FIRST_WEIGHT / prior.stiffness[1, 1])]
    while True:
        current = rounds[-1]
        fit.solve(current, prior)
        progress(schedule.share_done)
        if schedule.last:
            break
        leverage, samples, moved, worst = fit.equations.leverage(prior, current.weight), fit.equations.samples, 0.0, 0.0
        if model is not None and schedule.refines:
            model, moved, worst = _refine_motion(fit, model, widen=widen)
        rejection = _typical_size(fit) if schedule.rejects else None
        rejected = 0.0 if rejection is None else fit.reject_outliers(rejection)
        by_frame, counts = _squares(fit)
        squares = by_frame.sum(0) / counts.sum().clamp(min=1) * (1 - moved)
        variance = squares / (1 - fit.equations.absorbed(leverage))
        slope = contrast(fit.image, current.grid).minimum(steepest)
        noise = float(variance[0].sqrt() / slope[0])

        # While the residual still falls, it is mostly detail that is yet to be fitted.
        unclean = variance[0] > max(_CLEAN_NOISE**2 * mean_square_slope, _STALLED * previous)
        previous = float(variance[0])
        mismatch = _mismatch(fit, squares) if unclean else 0
        schedule.advance(noise, grid_error(current.grid), max(moved, worst / 2), rejected, mismatch)
        current = replace(
            current,
            grid=schedule.grid,
            iterations=schedule.iterations,
            tolerance=schedule.tolerance,
            contrast=None,
            curvature=curvature(fit.image, current.grid, noise) + _MISMATCH_CURVATURE * mismatch * _ripple_risk(noise),
            doubt=max(schedule.doubt, mismatch) if unclean else 0,
            mean_square=float(squares[0]),
            rejection=rejection,
        )
        prior = fit.steer(current)
        weight = prior_weight(prior, fit.image, variance, leverage * samples, slope, current.grid)
        rounds.append(replace(current, weight=weight, contrast=float(prior.contrast)))
    share = fit.equations.recorded_share
    residuals = (by_frame.mean(1) * share / counts).sqrt()
    return Lesson(tuple(rounds), model, math.sqrt(float(variance.mean()) * share), residuals)


def _refine_motion(fit: Fit, model: type[Motion], *, widen: bool) -> tuple[type[Motion], float, float]:
    """One Gauss-Newton step. Returns the model, and the share of the residual that the step explains:
    in all frames, and in the frame where that is largest."""
    motion, residual = linearize_motion(
        fit.equations.camera, fit.image, fit.frames, fit.weights, fit.equations.recorded
    )
    fit.keep_residual(residual)
    squares, samples = _squares(fit)[0][:, 0], fit.equations.samples
    total = float(squares.sum())
    if widen:
        model = supported_model(motion, model, total / samples, samples)
    moved = fit.transforms @ model.increments(motion.solve(model), fit.frames.shape[2:])
    # All frames move, and then the view moves back, so that the reference stays where it was.
    held = fit.transforms[fit.reference]
    moved = held @ torch.linalg.inv(moved[fit.reference]) @ moved
    moved = moved / moved[:, 2:, 2:]
    moved[fit.reference] = held
    fit.transforms = moved
    explained = motion.decrease(model)
    worst = (explained / (squares + squares.mean() / 2 + 1e-30)).max()
    return model, min(float(explained.sum()) / (total + 1e-30), 0.9), float(worst)


def _squares(fit: Fit) -> tuple[Tensor, Tensor]:
    """The residual's sum of squares `(K, C)`, and the number of pixels that count `(K,)`."""
    valid = fit.equations.camera.valid
    if fit.weights is None:
        return fit.residual.square().sum((2, 3)), valid.sum((1, 2))
    return (fit.residual.square() * fit.weights).sum((2, 3)), (valid * fit.weights[:, 0]).sum((1, 2))


def _typical_size(fit: Fit) -> float:
    """A root mean square of the residual's length that ignores its largest twentieth."""
    valid = fit.equations.camera.valid
    counted = (valid if fit.weights is None else valid & (fit.weights[:, 0] > 0)).flatten()
    step = counted.numel() // 20000 | 1
    squares = fit.residual.transpose(0, 1).flatten(1)[:, ::step].square().sum(0)[counted[::step]]
    return float(squares.clamp(max=squares.quantile(0.95)).mean().sqrt()) * 1.05 if len(squares) else 0.0


def _ripple_risk(noise: float) -> float:
    """Under heavy noise, relative to the slope, the prior is strong enough already."""
    return 1 / max(noise / _HEAVY_NOISE, 1) ** 2


def _mismatch(fit: Fit, squares: Tensor) -> float:
    """From 0 to 1, how unlike white noise the residual is: long-tailed, or alike in neighboring pixels.

    It is then the model's error, from compression or sharpening in the camera, and fitting it would ring.
    """
    tail = float(squares.sum()) / (_typical_size(fit) ** 2 + 1e-30)
    some = slice(None, None, len(fit.frames) // 6 + 1)
    residual = fit.residual[some, 0] if fit.weights is None else fit.residual[some, 0] * fit.weights[some, 0]
    alike = (residual[..., 1:] * residual[..., :-1]).sum() + (residual[:, 1:] * residual[:, :-1]).sum()
    correlation = float(alike / (2 * residual.square().sum() + 1e-30))
    return min(max((tail - 1.06) / 0.15, (correlation - 0.2) / 0.3, 0), 1)
