"""Linear interpolation over the Delaunay triangles."""

from torch import Tensor

from torchsr.fusion.samples import Samples
from torchsr.fusion.triangulation import triangulate


def delaunay(samples: Samples) -> Tensor:
    """The piecewise-linear surface through the samples (Sánchez-Beato, eq. 4.4), at the output's pixel centers."""
    mesh = triangulate(samples)
    found, weights = mesh.locate(samples.targets.flatten(0, 1))
    return (mesh.values[:, mesh.triangles[found]] * weights).sum(-1).unflatten(1, samples.output_shape)
