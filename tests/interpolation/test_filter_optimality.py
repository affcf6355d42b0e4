import numpy as np
import pytest
import torch
from scipy import linalg, ndimage

from benchmarks.optimal_filters import step_edge_bias
from torchsr.interpolation import (
    KERNELS,
    apply_filter,
    edge_covariance,
    fit_filter,
    near_optimal_filter,
    pulse_covariance,
    resample,
)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_weighted_fit_equals_dense_constrained_least_squares(size):
    source, target, weights = noise(150, 130), noise(150, 130, seed=1), noise(150, 130, seed=2).float().clamp_min(0)
    rows = np.lib.stride_tricks.sliding_window_view(source.numpy(), (size, size)).reshape(-1, size**2)
    inner = (slice((size - 1) // 2, -(size // 2)),) * 2
    roots = weights[inner].double().sqrt().numpy().ravel()
    free = linalg.null_space(np.ones((1, size**2)))
    wanted = (target[inner].numpy().ravel() - rows.mean(1)) * roots
    solution, squares = np.linalg.lstsq(rows @ free * roots[:, None], wanted, rcond=None)[:2]
    fit = fit_filter(source, target, size=size, target_mask=weights)
    np.testing.assert_allclose(fit.filters.flatten(), free @ solution + 1 / size**2, atol=1e-9)
    np.testing.assert_allclose(fit.residual, np.sqrt(squares[0] / (roots**2).sum()))


def test_a_batch_recovers_the_filters_that_made_it(device):
    image, filters = noise(3, 20, 30).to(device), noise(2, 4, 4).flatten(1).softmax(1).reshape(2, 4, 4).to(device)
    origins = torch.tensor([[3, -2], [0, 1]], device=device)
    targets = apply_filter(image, filters, origin=origins)
    with torch.device("meta"):
        fit = fit_filter(image, targets, near=origins)
    torch.testing.assert_close(fit.filters, filters)
    assert fit.origins.equal(origins)


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("u", [0.2, 0.45])
def test_bias_on_step_edges_is_the_analytic_one(size, u):
    edges = (torch.arange(100, dtype=torch.float64)[:, None] + 0.5) / 100 + 6
    x = torch.arange(14)
    source, target = ((x + shift - edges).clamp(0, 1)[:, None].expand(-1, 6, -1) for shift in (0, u))
    analytic = float(step_edge_bias(torch.tensor([u], dtype=torch.float64), size))
    assert float(fit_filter(source, target, size=size).offsets[0]) - u == pytest.approx(analytic, abs=1e-4)
    if size < 4:
        assert analytic == pytest.approx({2: -u / 4 + 3 * u**2 / 4 - u**3 / 2, 3: (u - u**3) / 5}[size])


def test_pulse_covariance_is_the_overlap_of_two_responses():
    p = np.linspace(-4, 4, 8001)
    separations = noise(20, 2)
    responses = np.clip(1 - abs(p - separations.numpy()[..., None]), 0, None)
    overlaps = responses @ np.clip(1 - abs(p), 0, None) / 1000
    np.testing.assert_allclose(pulse_covariance(separations), overlaps.prod(1), atol=1e-6)


def test_edge_covariance_is_the_mean_distance_between_pixels():
    within_a_square = (2 + 2**0.5 + 5 * np.arcsinh(1)) / 15
    found = edge_covariance(torch.tensor([[0.0, 0], [30, 40]]))
    np.testing.assert_allclose(found, [-within_a_square, -50], atol=4e-3)


def test_the_edge_filter_is_what_rings_give():
    y, x = np.mgrid[:1608, :1608] - 803.3
    rings = torch.tensor(np.hypot(x, y) // 61.7 % 2)
    source, target = (
        rings[v : v + 1600, u : u + 1600].reshape(200, 8, 200, 8).mean((1, 3)) for u, v in ((0, 0), (4, 2))
    )
    fitted = fit_filter(source, target).filters
    assert (fitted - near_optimal_filter((0.5, 0.25), model="edge")).abs().max() < 0.01


def test_much_smoothing_gives_the_mean():
    assert (near_optimal_filter((0.2, 0.7), smoothing=1e3) - 1 / 16).abs().max() < 1e-5


@pytest.mark.parametrize(("kernel", "order"), [("nearest", 0), ("linear", 1), ("spline", 3)])
def test_splines_match_scipy(kernel, order):
    image = noise(17, 23)
    expected = ndimage.shift(image.numpy(), (1.6, -3.25), order=order, mode="reflect")
    np.testing.assert_allclose(resample(image, (3.25, -1.6), kernel=kernel), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "taps"), [("keys", [0, -1, 9, 9, -1, 0]), ("lanczos", [18, -100, 450, 450, -100, 18])]
)
def test_half_pixel_weights_are_the_known_ones(kernel, taps):
    impulse = torch.zeros(1, 12)
    impulse[0, 6] = 1
    torch.testing.assert_close(resample(impulse, (0.5, 0), kernel=kernel)[0, 3:9], torch.tensor(taps) / sum(taps))


@pytest.mark.parametrize("kernel", KERNELS)
def test_whole_offsets_and_flat_fields_are_exact(kernel, device):
    image, offsets = noise(2, 12, 14).float().to(device), torch.tensor([[0, 0], [2, 1]], device=device)
    with torch.device("meta"):
        same, moved = resample(image, offsets, kernel=kernel)
    torch.testing.assert_close(same, image)
    torch.testing.assert_close(moved[:, :-1, :-2], image[:, 1:, 2:])
    torch.testing.assert_close(resample(torch.ones(5, 6), (0.3, -7.8), kernel=kernel), torch.ones(5, 6))


@pytest.mark.parametrize("kernel", [name for name in KERNELS if name != "nearest"])
def test_resampling_is_differentiable(kernel):
    inputs = noise(6, 7).requires_grad_(), torch.tensor([0.3, -1.4], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *a: resample(*a, kernel=kernel), inputs, fast_mode=True)


def test_hopeless_pairs_give_nan():
    image = noise(9, 9)
    assert fit_filter(image, image, target_mask=image > 9).offsets.isnan().all()
    assert fit_filter(torch.ones(9, 9), image).offsets.isnan().all()
    assert fit_filter(image[:5, :5], image[:5, :5]).offsets.isnan().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda image: resample(image, 0.5), "offset must be"),
        (lambda image: resample(image, (0, float("nan"))), "finite"),
        (lambda image: resample(image, (0, 0), kernel="cubic"), "kernel must be"),
        (lambda image: resample(image, (0, 0), kernel="keys", size=6), "always has size 4"),
        (lambda image: resample(image.expand(3, 1, 9, 9), torch.zeros(2, 2)), "3 in image, 2 in filters"),
        (lambda image: fit_filter(image, image[1:]), "one shape"),
        (lambda image: fit_filter(image, image, source_mask=image[1:]), "source_mask must"),
        (lambda image: apply_filter(image, image[1:]), "filters must"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(noise(9, 9))
