import copy
import math
import pickle

import numpy as np
import pytest
import torch
from skimage.transform import estimate_transform

from torchsr import geometry
from torchsr.geometry import MOTION_MODELS, Affine, Euclidean, Homography, Translation

SHAPE = (40, 60)
every_model = pytest.mark.parametrize("model", MOTION_MODELS.values())


def random_motion(model, count=3):
    generator = torch.Generator().manual_seed(0)
    steps = torch.randn(count, len(model.generators()), generator=generator, dtype=torch.float64)
    steps[0] = 0
    return model.increments(steps, SHAPE)


@every_model
def test_matrices_of_a_model_come_back_unchanged(model, device):
    matrices = random_motion(model).to(device)
    with torch.device("meta"):
        found = model.from_matrices(matrices, frame_shape=SHAPE)()
    torch.testing.assert_close(found, matrices, atol=1e-12, rtol=0)


def test_a_turn_is_about_the_center_and_measured_at_the_edge():
    quarter = Euclidean.increments(torch.tensor([[0, 0, 30 * math.pi / 2]], dtype=torch.float64), SHAPE)
    points = torch.tensor([[29.5, 19.5], [39.5, 19.5]], dtype=torch.float64)
    np.testing.assert_allclose(geometry.transform_points(quarter, points)[0], [[29.5, 19.5], [29.5, 29.5]])


@pytest.mark.parametrize("name", ["euclidean", "similarity", "affine"])
def test_nearest_motion_agrees_with_a_fit_by_scikit_image(name):
    matrices = random_motion(Affine)
    points = geometry.pixel_grid(SHAPE).reshape(-1, 2)
    landed = geometry.transform_points(matrices, points)
    expected = [estimate_transform(name, points.numpy(), each.numpy()).params for each in landed]
    np.testing.assert_allclose(MOTION_MODELS[name].nearest(matrices, SHAPE), expected, atol=1e-3)


@every_model
def test_an_optimizer_finds_the_motion_and_leaves_the_reference(model):
    points = geometry.pixel_grid(SHAPE)[::9, ::9]
    goal = geometry.transform_points(random_motion(model), points)
    goal[0] += 1
    motion = model(3, frame_shape=SHAPE)
    optimizer = torch.optim.LBFGS(motion.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (motion.map(points) - goal).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert torch.equal(motion()[0], torch.eye(3, dtype=torch.float64))
    torch.testing.assert_close(motion.map(points)[1:], goal[1:], atol=1e-3, rtol=0)


def test_copies_and_conversions_keep_the_motion():
    motion = Homography.from_matrices(random_motion(Homography), frame_shape=SHAPE)
    with torch.no_grad():
        motion.steps += 0.3
    loaded = Homography(3)
    loaded.load_state_dict(motion.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(motion)), copy.deepcopy(motion).half()):
        assert torch.equal(other(), motion())


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="from_matrices"):
        Translation(torch.eye(3)[None])
    with pytest.raises(ValueError, match=r"transforms\[0\] is singular"):
        Affine.from_matrices(torch.zeros(2, 3, 3))
