"""The methods built on Delaunay triangles, against SciPy, quadrature and dense least squares."""

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline, CloughTocher2DInterpolator, LinearNDInterpolator

import torchsr
from torchsr import simulate
from torchsr.fusion import edge_integrals
from torchsr.fusion.projection import inner_products
from torchsr.fusion.samples import Samples
from torchsr.fusion.triangulation import triangulate
from torchsr.geometry import shift_matrices

METHODS = ["projection", "delaunay", "clough-tocher"]


def noise(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def scattered(count, shape, output_shape):
    return Samples(noise(count, 1, *shape), simulate.random_motion(count, shape, "affine", seed=1), None, output_shape)


def spline(distance):
    return np.nan_to_num(BSpline.basis_element(np.arange(-2, 3), extrapolate=False)(distance))


def gauss(cuts, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def quadrature(samples, margin):
    """Eq. 4.5 by a product rule on SciPy's surface, split at every kink so that it is exact."""
    mesh = triangulate(samples)
    to_output = samples.to_output.numpy()
    gain, offset = to_output.diagonal()[:2], to_output[:2, 2]
    surface = LinearNDInterpolator(mesh.locator, mesh.values[0].numpy())
    corners = (mesh.vertices.numpy() * gain + offset)[mesh.triangles]
    (x0, y0), (x1, y1) = corners.reshape(-1, 2).T, np.roll(corners, 1, 1).reshape(-1, 2).T
    rows, columns = (np.arange(-margin - 2, size + margin + 2.0) for size in samples.output_shape)

    def cuts(knots, *more):
        return np.unique(np.concatenate([knots, *more]).clip(knots[0], knots[-1]).round(12))

    def crossings(level, a0, a1, b0, b1):
        hit = (a0 < level) & (level < a1)
        return b0[hit] + (level - a0[hit]) / (a1 - a0)[hit] * (b1 - b0)[hit]

    total = 0
    for y, height in zip(*gauss(cuts(rows, y0, *(crossings(x, x0, x1, y0, y1) for x in columns)), 5), strict=True):
        x, widths = gauss(cuts(columns, crossings(y, y0, y1, x0, x1)), 3)
        line = surface((x - offset[0]) / gain[0], (y - offset[1]) / gain[1]) * widths
        total += height * np.outer(spline(y - rows[2:-2]), line @ spline(x[:, None] - columns[2:-2]))
    return total


@pytest.mark.parametrize(("count", "output_shape"), [(1, (6, 8)), (3, (8, 10)), (4, (3, 4))])
def test_inner_products_match_quadrature(count, output_shape, monkeypatch):
    monkeypatch.setattr(edge_integrals, "_PIECES_PER_SPLIT", 300)
    monkeypatch.setattr(edge_integrals, "_PIECES_PER_CHUNK", 70)
    samples = scattered(count, (3, 4), output_shape)
    products = inner_products(triangulate(samples), samples.to_output, output_shape, 1)
    np.testing.assert_allclose(products[0], quadrature(samples, 1), atol=1e-10, rtol=0)


def test_projection_solves_the_normal_equations():
    samples, margin = scattered(3, (3, 4), (3, 4)), 3
    x, weights = gauss(np.arange(-2, 3.0), 4)
    operators = []
    for size in samples.output_shape:
        count = size + 2 * margin
        index = np.arange(-3, count + 3)
        overlaps = spline(x - (np.arange(count)[:, None] - index)[..., None]) @ (spline(x) * weights)
        gram = overlaps @ np.pad(np.eye(count), ((3, 3), (0, 0)), "symmetric")
        operators.append(spline(np.arange(size)[:, None] + margin - np.arange(count)) @ np.linalg.inv(gram))
    image = torchsr.fuse(samples.frames, samples.transforms, 1, "projection")
    np.testing.assert_allclose(image[0], operators[0] @ quadrature(samples, margin) @ operators[1].T, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("method", "peer", "options"),
    [("delaunay", LinearNDInterpolator, {}), ("clough-tocher", CloughTocher2DInterpolator, {"tol": 1e-12})],
)
def test_interpolants_match_scipy(method, peer, options):
    samples = scattered(5, (20, 23), (40, 46))
    image = torchsr.fuse(samples.frames, samples.transforms, 2, method)[0]
    plain = peer(samples.points.numpy(), samples.values[0].numpy(), **options)(samples.targets.numpy())
    np.testing.assert_allclose(image[10:-10, 10:-10], plain[10:-10, 10:-10], atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_coincident_samples_are_averaged(method):
    frames, transforms = noise(4, 2, 6, 7), shift_matrices(noise(4, 2) * 1e-9)
    mean = frames.mean(0, keepdim=True).expand(4, -1, -1, -1)
    torch.testing.assert_close(torchsr.fuse(frames, transforms, 2, method), torchsr.fuse(mean, transforms, 2, method))


@pytest.mark.parametrize("spread", [1e-12, 1e-7, 1e-4, 3e-3])
@pytest.mark.parametrize("direction", [(1, 0), (1, 1), (0.3, 1)])
def test_slivers_leave_no_trace_in_the_running_sums(spread, direction):
    # The shifts straddle the border at which samples are merged.
    shifts = 0.618e-3 + spread * torch.linspace(-1, 1, 5, dtype=torch.float64)[:, None] * torch.tensor(direction)
    frames = noise(5, 1, 30, 30)
    frames[..., 8:, :] = frames[..., 8:] = 0.5
    image = torchsr.fuse(frames, shift_matrices(shifts), 2, "projection")[0]
    assert (image[44:] - 0.5).abs().max() < 1e-5
    assert (image[:, 44:] - 0.5).abs().max() < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_match_finite_differences(method):
    samples = scattered(2, (3, 4), (6, 8))
    frames = noise(2, 2, 3, 4).requires_grad_()

    def fused(values):
        return torchsr.fuse(values, samples.transforms, 2, method)

    assert torch.autograd.gradcheck(fused, frames, fast_mode=True)
    assert torch.autograd.gradgradcheck(fused, frames, fast_mode=True)
