"""An operator that has only `forward`, and exposure."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torchsr.operators import GainOffset, Operator, Polygon, as_operator


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


class Mixing(Operator):
    def __init__(self, matrix, image_shape=None):
        super().__init__(image_shape)
        self.matrix = matrix

    def forward(self, image):
        return (image.flatten(-2) @ self.matrix.T).unflatten(-1, (2, 2, 3)).transpose(-4, -3)


def test_adjoint_and_sparse_form_are_the_dense_matrix():
    matrix, frames = noise(12, 20), noise(5, 2, 3, 2, 3, seed=1)
    operator = Mixing(matrix, (4, 5))
    expected = (frames.transpose(1, 2).flatten(2) @ matrix).unflatten(-1, (4, 5))
    torch.testing.assert_close(operator.adjoint(frames), expected)
    torch.testing.assert_close(operator.to_sparse(torch.float64).to_dense(), matrix)
    assert operator.valid is None
    assert not operator.adjoint(frames).requires_grad
    for twin in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
        torch.testing.assert_close(twin.adjoint(frames), expected)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_adjoint_needs_no_gradient_mode(mode):
    with mode():
        matrix, frames = noise(12, 20), noise(2, 1, 2, 3, seed=1)
        image = Mixing(matrix, (4, 5)).adjoint(frames)
        torch.testing.assert_close(image.flatten(), frames.flatten() @ matrix)
        camera = Polygon(torch.eye(3).expand(2, 3, 3), (2, 3), 2, psf=0.4)
        torch.testing.assert_close(as_operator(camera.forward, (4, 6)).adjoint(frames), camera.adjoint(frames))


def test_the_adjoint_is_differentiable_in_frames_and_parameters():
    def adjoint(matrix, frames):
        return Mixing(matrix, (4, 5)).adjoint(frames)

    assert torch.autograd.gradcheck(adjoint, [noise(12, 20).requires_grad_(), noise(2, 1, 2, 3).requires_grad_()])


def test_the_adjoint_of_grid_sample_is_differentiable():
    def adjoint(grid, frames):
        warp = as_operator(lambda image: F.grid_sample(image.expand(2, -1, -1, -1), grid, align_corners=False), (4, 5))
        return warp.adjoint(frames)

    assert torch.autograd.gradcheck(
        adjoint, [(noise(2, 2, 3, 2) / 3).requires_grad_(), noise(2, 1, 2, 3).requires_grad_()]
    )


def test_the_first_call_tells_the_shape():
    operator = Mixing(noise(12, 20))
    with pytest.raises(ValueError, match="image_shape"):
        operator.adjoint(noise(2, 1, 2, 3))
    assert operator.adjoint(operator(noise(3, 4, 5))).shape == (3, 4, 5)
    assert operator.adjoint(noise(2, 1, 2, 3)).shape == (1, 4, 5)
    with pytest.raises(ValueError, match=r"frames of shape \(2, 1, 2, 4\)"):
        operator.adjoint(noise(2, 1, 2, 4))


def test_a_plain_module_that_mixes_channels():
    module = nn.Conv2d(3, 2, 2, stride=2, bias=False).double()
    operator, frames = as_operator(module, (4, 6), channels=3), noise(2, 2, 3)
    torch.testing.assert_close(operator.adjoint(frames), F.conv_transpose2d(frames, module.weight, stride=2))
    torch.testing.assert_close(operator.to_sparse() @ noise(72), module(noise(72).reshape(3, 4, 6)).flatten())
    assert next(operator.parameters()) is module.weight


def test_a_function_that_takes_no_batch():
    operator = as_operator(lambda image: torch.stack([image, image.roll(1, 2)]), (3, 4))
    frames = noise(2, 2, 1, 3, 4)
    torch.testing.assert_close(operator.adjoint(frames), frames[:, 0] + frames[:, 1].roll(-1, -1))
    torch.testing.assert_close(
        operator.to_sparse(torch.float64) @ noise(12), operator(noise(12).view(1, 3, 4)).flatten()
    )


def test_what_is_not_linear_is_refused():
    with pytest.raises(ValueError, match="not linear"):
        as_operator(lambda image: image + 1, (3, 4)).adjoint(noise(1, 3, 4))
    with pytest.raises(ValueError, match="not differentiable"):
        as_operator(torch.Tensor.detach, (3, 4)).adjoint(noise(1, 3, 4))
    with pytest.raises(TypeError, match="module or a function"):
        as_operator("polygon", (3, 4))


@pytest.mark.parametrize("channels", [1, 3])
def test_gain_and_offset_are_found_and_undone(channels):
    scene = (noise(3, 20, 24) / 5 + 0.5).expand(4, -1, -1, -1)
    gain, offset = 1 + noise(4, channels, seed=1) / 5, noise(4, channels, seed=2) / 10
    gain[1], offset[1] = 1, 0
    frames = scene * gain[..., None, None] + offset[..., None, None]
    exposure = GainOffset(4, channels=channels, reference=1)
    optimizer = torch.optim.LBFGS(exposure.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (exposure(scene) - frames).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    torch.testing.assert_close((exposure.gain, exposure.offset), (gain, offset), atol=1e-4, rtol=0)
    torch.testing.assert_close(exposure.inverse(frames.float()), scene.float(), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="frames must have shape"):
        exposure(scene[:3])


@pytest.mark.parametrize("side", [8, 200])
def test_exposure_is_as_stiff_as_a_pixel_and_the_reference_is_fixed(side):
    exposure, frames = GainOffset(2), torch.full((2, 1, side, side), 0.5, dtype=torch.float64)
    exposure(frames)
    for index in range(2):
        exposure.steps.data.zero_()[index] = 1e-3
        change = (exposure(frames) - frames).square().sum((1, 2, 3)) / 1e-6
        assert change.tolist() == pytest.approx([0, 1], abs=0.01)
