"""Gilman's fusion methods against dense solutions of his equations."""

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline, griddata

from torchsr import fuse, simulate
from torchsr.fusion import fit_optimal_weights, pulse
from torchsr.fusion.cubic_patch import evaluate_patches
from torchsr.geometry import pixel_grid, shift_matrices, transform_points

SHAPE = (14, 17)


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def targets(scale=2, shape=SHAPE):
    return (pixel_grid([scale * side for side in shape]) + 0.5) / scale - 0.5


def scattered(count=5):
    transforms = simulate.random_motion(count, SHAPE, "affine", seed=1)
    transforms[0, :2, 2] += transforms.new_tensor([0.013, 0.029])  # No two samples are equally far.
    return transforms, transform_points(transforms, pixel_grid(SHAPE))


@pytest.mark.parametrize(("order", "smoothing"), [(2, 0.01), (10, 0.01), (10, 0.4)])
def test_pulse_solves_the_thesis_equations(order, smoothing):
    transforms, points = scattered()
    frames = random(5, *SHAPE)
    image = fuse(frames, transforms, 2, "pulse", order=order, smoothing=smoothing)[0]
    spline = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    for place in [(5, 6), (14, 21), (20, 9)]:
        offsets = (points - targets()[place]).reshape(-1, 2).numpy()
        chosen = np.argsort(np.hypot(*offsets.T))[: order + 1]
        spots = np.vstack([offsets[chosen], [0, 0]])
        overlap = np.nan_to_num(spline(spots[:, None] - spots)).prod(-1)
        overlap = (overlap - overlap[:1] - overlap[:, :1] + overlap[0, 0])[1:, 1:] + smoothing**2
        others = np.linalg.solve(overlap[:-1, :-1] + smoothing**2 * np.eye(order), overlap[:-1, -1])
        assert image[place] == pytest.approx(np.r_[1 - others.sum(), others] @ frames.numpy().ravel()[chosen], abs=1e-6)


@pytest.mark.parametrize("case", ["plain", "ties", "far", "masked", "one frame"])
@pytest.mark.parametrize(("scale", "order", "smoothing"), [(2, 10, 0), (3, 5, 0.1), (1, 20, 0.1)])
def test_the_filter_bank_equals_the_general_path(case, scale, order, smoothing, monkeypatch):
    shifts = random(6, 2)[: 1 if case == "one frame" else 6]
    shifts = {
        "ties": (shifts * 2).round() / 2,
        "far": shifts * torch.tensor([1, 1, 2, 4, 8, 90])[: len(shifts), None],
    }.get(case, shifts)
    frames, mask = random(len(shifts), 2, 40, 45), None
    if case == "masked":
        mask = random(6, 40, 45, seed=1) < 3
        mask[2] = mask[:, 4:15, 20:33] = False
    arguments, options = (frames, shift_matrices(shifts), scale, "pulse"), {"order": order, "smoothing": smoothing}
    with monkeypatch.context() as patch:
        patch.setattr(pulse, "weigh_neighbors", None)
        quick = fuse(*arguments, mask=mask, **options)
    monkeypatch.setattr(pulse, "is_periodic", lambda _: False)
    torch.testing.assert_close(quick, fuse(*arguments, mask=mask, **options), atol=1e-6, rtol=0)


def test_much_smoothing_gives_the_mean_of_the_samples():
    frames = random(4, *SHAPE)
    image = fuse(frames, torch.eye(3).repeat(4, 1, 1), 1, "pulse", order=3, smoothing=1e6)
    torch.testing.assert_close(image[0], frames.mean(0))


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_the_chosen_smoothing_is_near_the_best(noise):
    def scene(points):
        return torch.tanh(3 * torch.sin(points[..., 0] / 3 + torch.cos(points[..., 1] / 4)))

    transforms = shift_matrices(random(8, 2) / 2)
    frames = scene(transform_points(transforms, pixel_grid((40, 40)))) + noise * random(8, 40, 40)

    def error(**options):
        return (fuse(frames, transforms, 2, "pulse", **options)[0] - scene(targets(2, (40, 40))))[4:-4, 4:-4].std()

    best = min(error(smoothing=value) for value in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1))
    # This scene is smoother than the model, which costs 13% at the lower noise.
    assert max(error(), error(noise=noise)) < 1.15 * best < error(smoothing=0)


def test_optimal_weights_recover_a_planted_filter_and_bound_the_model():
    frames, transforms = random(4, 2, *SHAPE), shift_matrices(random(4, 2) / 3)
    planted = fuse(frames, transforms, 2, "pulse", smoothing=0.3)
    inner = (..., slice(6, -6), slice(6, -6))
    fit = fit_optimal_weights(frames, transforms, planted)
    torch.testing.assert_close(fit.image[inner], planted[inner])
    frame, x, y = fit.taps[1].T
    torch.testing.assert_close(fit.weights[1] @ frames[frame, 0, 7 + y, 8 + x], planted[0, 14, 17])
    truth = planted + 0.3 * fuse(frames, transforms, 2, "nearest")
    assert (fit_optimal_weights(frames, transforms, truth).image - truth)[inner].norm() < (planted - truth)[
        inner
    ].norm()


def test_optimal_weights_need_shifts():
    with pytest.raises(ValueError, match="only shift"):
        fit_optimal_weights(random(5, *SHAPE), scattered()[0], random(28, 34))


def test_nearest_matches_scipy():
    (transforms, points), frames = scattered(), random(5, *SHAPE)
    expected = griddata(points.reshape(-1, 2).numpy(), frames.flatten().numpy(), targets().numpy(), "nearest")
    np.testing.assert_allclose(fuse(frames, transforms, 2, "nearest")[0], expected)


def test_inverse_distance_follows_shepard():
    (transforms, points), frames = scattered(), random(5, *SHAPE)
    distances = (points - targets()[11, 12]).norm(dim=-1).flatten()
    radius = distances.kthvalue(20).values
    weights = ((radius - distances).clamp(min=0) / (radius * distances)) ** 2
    expected = float(weights @ frames.flatten() / weights.sum())
    assert fuse(frames, transforms, 2, "inverse-distance")[0, 11, 12] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("degree", [2, 3])
def test_polynomial_reproduces_its_degree_and_no_more(degree):
    transforms, points = scattered()

    def error(power):
        frames, truth = (((place[..., 0] - 0.7 * place[..., 1]) / 2) ** power for place in (points, targets()))
        return (fuse(frames, transforms, 2, "polynomial", degree=degree)[0] - truth)[4:-4, 4:-4].abs().max()

    assert error(degree) < 1e-5 < 1e-3 < error(degree + 1)


@pytest.mark.parametrize("seed", range(5))
def test_a_patch_is_the_nine_term_cubic_about_a_corner(seed):
    corners, data = random(3, 2, seed=seed), random(3, 3, seed=seed + 9)
    weights = random(6, 3).softmax(1)
    found = evaluate_patches(corners.expand(6, 3, 2), data[0].expand(1, 6, 3), data[1:].T.expand(1, 6, 3, 2), weights)

    def terms(point):
        x, y = point
        return torch.stack([x**0, x, y, x * x, y * y, x**3, x * x * y, x * y * y, y**3])

    errors = []
    for origin in corners:
        rows = [torch.cat([terms(p)[None], torch.func.jacrev(terms)(p).T]) for p in corners - origin]
        coefficients = torch.linalg.solve(torch.cat(rows), data.T.flatten())
        errors.append((coefficients @ terms((weights @ corners - origin).T) - found[0]).abs().max())
    assert min(errors) < 1e-9


def test_cubic_patches_reproduce_a_plane():
    transforms, points = scattered()
    slope = points.new_tensor([0.3, -0.8])
    image = fuse(points @ slope, transforms, 2, "cubic-patch")[0]
    torch.testing.assert_close(image[6:-6, 6:-6], (targets() @ slope)[6:-6, 6:-6])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("pulse", {"order": -1}),
        ("pulse", {"order": 2.5}),
        ("pulse", {"smoothing": float("nan")}),
        ("pulse", {"noise": "auto"}),
        ("pulse", {"noise": 0.1, "smoothing": 0.1}),
        ("polynomial", {"degree": 4}),
    ],
)
def test_bad_options_are_named(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fuse(random(5, *SHAPE), scattered()[0], 2, method, **options)
