import pytest
import torch

from torchsr import simulate
from torchsr.estimation import leverage
from torchsr.geometry import resize_area
from torchsr.metrics import motion_error
from torchsr.objectives import SteeredSmoothness
from torchsr.reconstruction import adaptive_map


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("samples", [150, 1200])
def test_leverage_is_the_trace_of_the_hat_matrix(samples):
    design = noise(samples, 300) / samples**0.5
    prior = torch.logspace(-3, 1, 300, dtype=torch.float64)
    gram = design.T @ design
    trace = torch.linalg.solve(gram + prior.diag(), gram).trace() / samples
    assert float(leverage(torch.ones_like(prior), prior, 300 / samples)) == pytest.approx(float(trace), abs=0.01)


def test_the_steered_prior_is_symmetric_positive_and_spares_edges():
    edge = (torch.arange(10.0)[:, None] > torch.arange(10.0)).double()[None]
    prior = SteeredSmoothness(edge, scale=2)
    matrix = prior.normal(torch.eye(100, dtype=torch.float64).reshape(100, 10, 10)).flatten(1)
    torch.testing.assert_close(matrix, matrix.T)
    eigenvalues = torch.linalg.eigvalsh(matrix)
    assert eigenvalues[0].abs() < 1e-9 < eigenvalues[1]
    assert prior(edge) < prior(edge.flip(1)) / 10


def test_area_resizing_is_exact_on_a_parabola_and_keeps_flux():
    def means(count):
        return (torch.linspace(0, 1, count + 1, dtype=torch.float64) ** 2).diff()[None] * count

    torch.testing.assert_close(resize_area(means(30), (1, 13))[:, 1:-1], means(13)[:, 1:-1])
    image = noise(2, 12, 17)
    for shape in ((6, 5), (19, 17)):
        torch.testing.assert_close(resize_area(image, shape).mean((1, 2)), image.mean((1, 2)))


def test_refinement_mends_rough_motion():
    burst = simulate.burst(simulate.chart(288), 10, (40, 40), motion="translation", noise=0.01, fineness=6)
    rough = burst.transforms.clone()
    rough[1:, :2, 2] += noise(9, 2) * 0.15
    refined = adaptive_map(burst.frames, rough, refine="translation").transforms
    assert motion_error(refined, burst.transforms, (40, 40)) < motion_error(rough, burst.transforms, (40, 40)) / 8
