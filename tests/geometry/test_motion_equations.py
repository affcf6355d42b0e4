import numpy as np
import pytest
import torch

from torchsr.geometry import MOTION_MODELS, Homography, MotionEquations, pixel_grid, transform_points

SHAPE = (11, 16)


def dense_design(slope_x, slope_y):
    """The change of every pixel for each of the eight steps, by finite differences."""
    steps, grid = 1e-5 * torch.eye(8, dtype=torch.float64), pixel_grid(SHAPE)
    ahead, behind = (transform_points(Homography.increments(s, SHAPE), grid) for s in (steps, -steps))
    displacement = (ahead - behind) / 2e-5
    return (displacement[..., 0] * slope_x + displacement[..., 1] * slope_y).flatten(1).T


@pytest.mark.parametrize("model", MOTION_MODELS.values())
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("lit", [False, True])
def test_steps_match_dense_least_squares(model, weighted, lit):
    generator = torch.Generator().manual_seed(0)
    slope_x, slope_y, residual, root, image = torch.randn(5, 2, *SHAPE, generator=generator).double()
    root = root if weighted else torch.ones_like(root)
    with torch.device("meta"):
        equations = MotionEquations.accumulate(
            slope_x, slope_y, residual, root**2 if weighted else None, brightness=image if lit else None
        )
        steps = equations.solve(model, damping=0)
    size = steps.shape[1]
    for k in range(2):
        extra = [image[k].flatten(), np.ones(image[k].numel())] if lit else []
        scale = root[k].flatten().numpy()
        design = np.column_stack([dense_design(slope_x[k], slope_y[k])[:, :size], *extra]) * scale[:, None]
        target = residual[k].flatten().numpy() * scale
        expected, after = np.linalg.lstsq(design, target, rcond=None)[:2]
        before = np.linalg.lstsq(design[:, size:], target, rcond=None)[1] if lit else target @ target
        np.testing.assert_allclose(steps[k], expected[:size], atol=1e-7)
        np.testing.assert_allclose(equations.decrease(model)[k], (before - after)[0], rtol=1e-4)


def test_a_flat_frame_takes_no_step():
    zeros = torch.zeros(1, *SHAPE)
    equations = MotionEquations.accumulate(zeros, zeros, zeros + 1, zeros, brightness=zeros)
    assert not equations.solve(Homography).any()
