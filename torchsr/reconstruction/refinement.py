"""Motion measured against the reconstructed image, which has none of a single frame's aliasing."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsr.geometry import MOTION_MODELS, Motion, MotionEquations
from torchsr.geometry.filtering import extend_edges
from torchsr.operators import Camera

# A richer model must explain this many noise variances per added parameter, and this share of the residual.
_COST_PER_PARAMETER = 6
_LEAST_SHARE = 0.01


@torch.no_grad()
def linearize_motion(
    camera: Camera, image: Tensor, frames: Tensor, weights: Tensor | None, recorded: Callable[[Tensor], Tensor]
) -> tuple[MotionEquations, Tensor]:
    """The Gauss-Newton equations for moving each frame onto `image` `(C, sH, sW)`, and the residual.

    Motion is measured in the first channel. `weights` is `(K, 1, H, W)`. The residual, frames minus their
    prediction, is `(K, C, H, W)` and zero where the camera sees nothing; `recorded` removes from it
    what a mosaic did not record.
    """
    padded = extend_edges(image[0], 1, 1)
    down, across = (cells / 2 for cells in camera.axis_scales)
    slopes = [(padded[1:-1, 2:] - padded[1:-1, :-2]) * across, (padded[2:, 1:-1] - padded[:-2, 1:-1]) * down]
    seen = camera(torch.cat([image, torch.stack(slopes)]))
    residual = recorded(frames * camera.valid[:, None] - seen[:, :-2])
    # The slopes lie along the reference's axes, and the steps along each frame's own.
    turn = camera.jacobians().to(image)[..., None, None]
    slope_x, slope_y = ((seen[:, -2] * turn[:, 0, i]).addcmul_(seen[:, -1], turn[:, 1, i]) for i in (0, 1))
    counted = None if weights is None else weights[:, 0]
    return MotionEquations.accumulate(slope_x, slope_y, residual[:, 0], counted), residual


def supported_model(equations: MotionEquations, least: type[Motion], variance: float, samples: float) -> type[Motion]:
    """`least`, or a richer model if the residual, of that `variance` in so many `samples`, calls for it."""
    # What pulls all frames alike is the prior's doing, and no motion.
    equations = MotionEquations(equations.hessian, equations.gradient - equations.gradient.mean(0))
    models = list(MOTION_MODELS.values())
    best, explained = least, float(equations.decrease(least).sum())
    for model in models[models.index(least) + 1 :]:
        added = len(equations.gradient) * (len(model.generators("cpu")) - len(best.generators("cpu")))
        decrease = float(equations.decrease(model).sum())
        if decrease - explained > variance * max(_COST_PER_PARAMETER * added, _LEAST_SHARE * samples):
            best, explained = model, decrease
    return best
