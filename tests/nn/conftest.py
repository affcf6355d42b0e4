import pytest
import torch

from torchsr import nn, simulate


class Smoother(torch.nn.Module):
    """A small nonlinear denoiser that needs no random start."""

    def __init__(self):
        super().__init__()
        self.kernel = torch.nn.Parameter(torch.tensor([[1.0, 2, 1], [2, -12, 2], [1, 2, 1]])[None, None] / 32)

    def forward(self, images):
        planes = torch.nn.functional.pad(images.flatten(0, 1)[:, None], (1, 1, 1, 1), mode="replicate")
        return images + torch.nn.functional.conv2d(planes, self.kernel).tanh().view_as(images)


@pytest.fixture(params=["implicit", "unrolled"])
def make_layer(request):
    if request.param == "implicit":
        return nn.SuperResolution
    return lambda **options: nn.Unrolled(Smoother(), steps=2, **options)


@pytest.fixture
def batch():
    """Two bursts of 5 x 2 x 7 x 9 pixels in float64, with no frame exactly on the grid, and their transforms."""
    scenes = torch.rand(2, 2, 10, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    transforms = torch.stack([simulate.random_motion(6, (7, 9), shift=0.8, seed=seed)[1:] for seed in (0, 1)])
    return torch.stack([simulate.render(*each, (7, 9)) for each in zip(scenes, transforms, strict=True)]), transforms
