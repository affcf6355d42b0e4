"""In a module of its own, since pickle cannot tell one conftest from another."""

import torch


class Smoother(torch.nn.Module):
    """A small nonlinear denoiser that needs no random start."""

    def __init__(self):
        super().__init__()
        self.kernel = torch.nn.Parameter(torch.tensor([[1.0, 2, 1], [2, -12, 2], [1, 2, 1]])[None, None] / 32)

    def forward(self, images):
        planes = torch.nn.functional.pad(images.flatten(0, 1)[:, None], (1, 1, 1, 1), mode="replicate")
        return images + torch.nn.functional.conv2d(planes, self.kernel).tanh().view_as(images)
