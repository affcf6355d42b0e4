import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn import functional as F

from torchsr.objectives import L1, L2, BilateralTV, Damping, Huber, Hyperbolic, Laplacian, SecondOrder, TotalVariation


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def curvatures(x):
    directions = ((0, 1), (1, 0), (1, 1), (1, -1))
    return np.array(
        [
            x[:, i - a, j - b] - 2 * x[:, i, j] + x[:, i + a, j + b]
            for a, b in directions
            for i in range(a, x.shape[1] - a)
            for j in range(abs(b), x.shape[2] - abs(b))
        ]
    )


def squared_slopes(x):
    return sum(np.diff(x, axis=axis, append=x.take([-1], axis)) ** 2 for axis in (1, 2)).sum(0)


def bilateral(x):
    pixels = list(np.ndindex(x.shape[1:]))
    return sum(
        0.6 ** (abs(i - k) + abs(j - m)) * (np.hypot(x[:, i, j] - x[:, k, m], 0.1) - 0.1).sum() / 2
        for i, j in pixels
        for k, m in pixels
        if max(abs(i - k), abs(j - m)) <= 2
    )


CLOSED_FORMS = [
    (Damping(), lambda x: (x**2).sum() / 2),
    (Damping(torch.full((1, 1, 1), 0.5)), lambda x: ((x - 0.5) ** 2).sum() / 2),
    (Laplacian(), lambda x: sum((ndimage.laplace(plane, mode="nearest") ** 2).sum() for plane in x) / 2),
    (SecondOrder(), lambda x: (curvatures(x) ** 2).sum() / 2),
    (Hyperbolic(0.3), lambda x: (0.3 * (np.hypot(0.3, curvatures(x)) - 0.3)).sum()),
    (TotalVariation(0.1), lambda x: (np.sqrt(squared_slopes(x) + 0.01) - 0.1).sum()),
    (TotalVariation(), lambda x: np.sqrt(squared_slopes(x) + 0.05**2 * squared_slopes(x).mean()).sum()),
    (BilateralTV(2, 0.6, smoothing=0.1), bilateral),
]
every_prior = pytest.mark.parametrize("prior", [*(prior for prior, _ in CLOSED_FORMS), BilateralTV(1)])
every_misfit = pytest.mark.parametrize("misfit", [L2(), L1(), Huber(0.2)])


@pytest.mark.parametrize("shape", [(2, 5, 6), (1, 1, 4), (1, 2, 1)])
@pytest.mark.parametrize(("prior", "formula"), CLOSED_FORMS)
def test_a_prior_is_its_formula(prior, formula, shape):
    image = rand(*shape)
    assert float(prior(image)) == pytest.approx(formula(image.numpy()))


@every_prior
def test_the_majorizer_touches_the_prior_from_above(prior):
    image = rand(2, 2, 5, 6).requires_grad_()
    hessian, rhs = prior.majorize(image.detach())
    rhs = 0 if rhs is None else rhs

    def gap(x):
        return (x * (hessian(x) / 2 - rhs)).sum() - prior(x)

    assert torch.autograd.grad(gap(image), image)[0].abs().max() < 1e-12
    for seed, size in enumerate((1e-3, 0.1, 10)):
        assert gap(image + size * (rand(2, 2, 5, 6, seed=seed + 1) - 0.5)) >= gap(image) - 1e-9


@every_prior
def test_a_prior_is_twice_differentiable_even_on_a_flat_image(prior):
    assert torch.autograd.gradgradcheck(prior, rand(2, 3, 4).requires_grad_())
    flat = torch.ones(1, 4, 4, requires_grad=True)
    (slope,) = torch.autograd.grad(prior(flat), flat, create_graph=True)
    assert slope.isfinite().all()
    assert torch.autograd.grad(slope.sum(), flat)[0].isfinite().all()


@every_prior
def test_a_batch_is_the_sum_of_its_images_in_their_own_type_and_place(prior):
    images = (rand(2, 3, 5, 6) * torch.tensor([1, 50]).view(2, 1, 1, 1)).float()
    twin = pickle.loads(pickle.dumps(copy.deepcopy(prior)))
    with torch.device("meta"):
        total = twin(images)
    torch.testing.assert_close(total, prior(images[0]) + prior(images[1]))
    assert total.dtype == torch.float32


@pytest.mark.parametrize("prior", [TotalVariation(), BilateralTV()])
def test_the_default_smoothing_assumes_no_range(prior):
    image = rand(1, 6, 6)
    for factor in (1e-6, 1e6):
        torch.testing.assert_close(prior(image * factor) / factor, prior(image))


def test_data_terms_match_torchs_losses():
    a, b, w = rand(3, 2, 4, 5), rand(3, 2, 4, 5, seed=1), rand(3, 4, 5, seed=2)
    for misfit, each in (
        (L2(), F.mse_loss(a, b, reduction="none") / 2),
        (L1(), F.l1_loss(a, b, reduction="none")),
        (Huber(0.2), F.huber_loss(a, b, reduction="none", delta=0.2)),
    ):
        torch.testing.assert_close(misfit(a, b), each.sum())
        for weights in (w, w[:, None], w[:, None].expand_as(a)):
            torch.testing.assert_close(misfit(a, b, weights), (each * w[:, None]).sum())
            # As many bursts as frames, so that an axis could be mistaken for another.
            torch.testing.assert_close(misfit(a.expand(3, *a.shape), b, weights), 3 * (each * w[:, None]).sum())
        batch = misfit(a.expand(2, *a.shape), b, torch.stack([w, 2 * w]))
        torch.testing.assert_close(batch, 3 * (each * w[:, None]).sum())


@every_misfit
@pytest.mark.parametrize("kind", [torch.bool, torch.float64])
def test_nan_under_a_zero_weight_has_no_effect(misfit, kind):
    prediction, frames, counts = rand(3, 1, 4, 5).requires_grad_(), rand(3, 1, 4, 5, seed=1), rand(3, 4, 5) > 0.4
    clean, spoiled = (misfit(prediction, y, counts.to(kind)) for y in (frames, frames.where(counts[:, None], np.nan)))
    assert clean == spoiled
    assert torch.equal(*(torch.autograd.grad(value, prediction)[0] for value in (clean, spoiled)))


@every_misfit
def test_reweighting_gives_the_gradient(misfit):
    residual = torch.tensor([-1.0, -0.1, 0.05, 0.3], requires_grad=True)
    (slope,) = torch.autograd.grad(misfit(residual, torch.zeros(4)), residual)
    torch.testing.assert_close(misfit.reweight(residual) * residual, slope)
    assert misfit.reweight(torch.zeros(4)).isfinite().all()


@pytest.mark.parametrize("kind", [Huber, Hyperbolic, TotalVariation, lambda value, **k: BilateralTV(1, value, **k)])
def test_gradients_reach_thresholds(kind):
    image = rand(1, 1, 4, 5)
    inputs = (image, torch.zeros_like(image)) if kind is Huber else (image,)
    source = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda value: kind(2 * value)(*inputs), source)
    learned = kind(0.4, learnable=True)
    torch.testing.assert_close(learned(*inputs), kind(0.4)(*inputs))
    assert torch.autograd.grad(learned(*inputs), list(learned.parameters()))[0] != 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Huber(0), "threshold must be positive"),
        (lambda: BilateralTV(0), "radius"),
        (lambda: TotalVariation(learnable=True), "first value"),
        (lambda: Laplacian()(rand(4, 4)), "C, H, W"),
        (lambda: Damping(rand(1, 3, 3))(rand(1, 4, 4)), "estimate has shape"),
        (lambda: L2()(rand(2, 1, 4, 4), rand(2, 4, 4)), "must agree"),
        (lambda: L2()(rand(2, 1, 4, 4), rand(2, 1, 4, 4), rand(3, 4, 4)), "do not fit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
