import pytest
import torch
from small_denoiser import Smoother

from torchsr import nn, simulate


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
