"""The L2 projection of the Delaunay surface onto cubic B-splines (Sánchez-Beato, 2008, section 4.4)."""

import math

import torch
from torch import Tensor

from torchsr.fusion.edge_integrals import integrate_edges
from torchsr.fusion.samples import Samples
from torchsr.fusion.triangulation import RIM, Mesh, triangulate
from torchsr.geometry import transform_points
from torchsr.geometry.splines import recursive_filter

# The roots of the denominator of eq. 4.7 that lie inside the unit circle.
_POLES = (-0.5352804307964382, -0.12255461519232669, -0.009148694809608277)


def projection(samples: Samples) -> Tensor:
    """The cubic spline nearest to the piecewise-linear surface through the samples, at the output's pixel centers.

    Unlike sampling that surface, this removes what is too fine for the output, aliases and noise alike.
    """
    # Splines outside the output take part for as far as the rim holds them whole.
    scale = float(samples.to_output.diagonal()[:2].min())
    margin = math.floor(RIM * scale - 1.5)
    image = inner_products(triangulate(samples), samples.to_output, samples.output_shape, margin)
    for dim in (1, 2):
        coefficients = _septic_filter(image, dim)
        size = image.shape[dim] - 2 * margin
        before, middle, after = (coefficients.narrow(dim, margin + step, size) for step in (-1, 0, 1))
        image = (before + 4 * middle + after) / 6
    return image


def inner_products(mesh: Mesh, to_output: Tensor, shape: tuple[int, int], margin: int) -> Tensor:
    """`a(i, j) = ∬ z(x, y) β³(x - i) β³(y - j)` (eq. 4.5) for the output and `margin` pixels around it.

    Integrating by parts along x and y turns the integrals over triangles into integrals along their edges:
    `a(i, j) - a(i - 1, j) - a(i, j - 1) + a(i - 1, j - 1) = ∬ ∂²z/∂x∂y β⁴(x - i + ½) β⁴(y - j + ½)`,
    and that derivative is zero but for the jumps of slope between triangles. Two running sums then give `a`.
    """
    vertices = transform_points(to_output[None], mesh.vertices)[0]
    left, top = (math.floor(least) - 1 for least in vertices.amin(0).tolist())
    vertices = (vertices - vertices.new_tensor([left, top])).T.contiguous()
    width, height = (math.floor(most) + 6 for most in vertices.amax(1).tolist())
    # Outside the rim the surface falls to zero at the hull, which leaves no boundary term.
    values = torch.cat([mesh.values[:, :-4], torch.zeros_like(mesh.values[:, -4:])], 1)
    slopes = _slopes_along_x(vertices, values, mesh.triangles)
    start, end, own, other = mesh.inner_edges()
    starts, ends = vertices[:, start], vertices[:, end]
    jumps = (slopes[:, own] - slopes[:, other]) * (ends[0] - starts[0])
    # The hull's own edges: z is zero along them, so either the slope along x or the run along x is zero.
    products = integrate_edges(jumps, starts, ends, (height, width)).cumsum(1).cumsum(2)
    return products.narrow(1, 1 - top - margin, shape[0] + 2 * margin).narrow(
        2, 1 - left - margin, shape[1] + 2 * margin
    )


def _slopes_along_x(vertices: Tensor, values: Tensor, triangles: Tensor) -> Tensor:
    """`∂z/∂x` `(C, T)` in each triangle, from `vertices` `(2, V)` and their `values` `(C, V)`."""
    first, second, third = triangles.T
    (x1, y1), (x2, y2) = (vertices[:, corner] - vertices[:, first] for corner in (second, third))
    z1, z2 = (values[:, corner] - values[:, first] for corner in (second, third))
    area = x1 * y2 - x2 * y1
    return (z1 * y2 - z2 * y1) / area.where(area != 0, torch.inf)


def _septic_filter(values: Tensor, dim: int) -> Tensor:
    """The recursive filter of eq. 4.7 along `dim`."""
    for pole in _POLES:
        values = recursive_filter(values, dim, pole)
    return values
