"""Consistent registration solves the thesis's equations, and beats pairs on aliased frames."""

from itertools import combinations

import numpy as np
import pytest
import torch

from torchsr import register
from torchsr.geometry import Homography
from torchsr.registration.consistent import _carry, _parameter_metric, _pixel_metric
from torchsr.registration.pair_graph import PairGraph
from torchsr.registration.pyramid import Pyramid

SHAPE = (48, 64)
FORMS = [{"form": form, "anchors": 3} for form in ("full", "incremental", "fixed")]


def minimize_over_triangles(pairs, free, known, gaps, stiffness, metric):
    """Equations 3.9 and 3.11 as printed, with one unknown to a pair, by dense least squares."""
    frames = sorted({frame for pair in pairs for frame in pair})
    rows, right = [], []

    def add(weight, terms, value):
        root, row = np.linalg.cholesky(weight).T, np.zeros((2, len(free), 2))
        for pair, sign in terms:
            if pair in free:
                row[:, free.index(pair)] = sign * root
            else:
                value = value - sign * (known[pair[1]] - known[pair[0]])
        rows.append(row.reshape(2, -1))
        right.append(root @ value)

    for pair in free:
        add(stiffness[pair], [(pair, 1)], gaps[pair])
    for k, m, n in combinations(frames, 3):
        add(metric, [((k, m), 1), ((m, n), 1), ((k, n), -1)], np.zeros(2))
    return dict(zip(free, np.linalg.lstsq(np.vstack(rows), np.hstack(right))[0].reshape(-1, 2), strict=True))


@pytest.mark.parametrize(("joint", "targets"), [(6, 6), (3, 6), (3, 3)], ids=["full", "incremental", "fixed"])
def test_the_graph_minimizes_the_sum_over_triangles(joint, targets):
    rng = np.random.default_rng(0)
    pairs = [pair for pair in combinations(range(6), 2) if pair[0] < targets]
    gaps = {pair: rng.normal(size=2) for pair in pairs}
    stiffness = {pair: np.cov(rng.normal(size=(2, 4))) for pair in pairs}
    metric = np.array([[0.3, 0.1], [0.1, 0.2]])

    inner = list(combinations(range(joint), 2))
    found = minimize_over_triangles(inner, inner, None, gaps, stiffness, metric)
    # The nearest consistent motion puts each frame at the mean of its pairs.
    known = [sum(e * ((n == k) - (m == k)) for (m, n), e in found.items()) / joint for k in range(joint)]
    for frame in range(joint, 6):
        free = [pair for pair in pairs if pair[1] == frame]
        found = minimize_over_triangles(free, free, known, gaps, stiffness, metric)
        known.append(np.mean([known[m] + e for (m, _), e in found.items()], 0))

    fields = [[gaps[pair][:, None], np.eye(2), stiffness[pair], metric] for pair in pairs]
    graph = PairGraph(*torch.tensor(pairs).T.flip(0), *(torch.tensor(np.stack(f)) for f in zip(*fields, strict=True)))
    np.testing.assert_allclose(graph.solve(6, joint), np.array(known) - known[0], atol=1e-7)


def test_a_step_is_carried_across_a_homography(camera):
    pose = camera.poses(SHAPE, {"shift": (9, -5), "degrees": 50, "zoom": 1.3, "tilt": (2e-3, -1e-3)})[1:]
    step = torch.linspace(-0.01, 0.02, 8, dtype=torch.float64)[None]
    before = Homography.increments((_carry(pose, SHAPE) @ step[..., None])[..., 0], SHAPE)
    assert camera.error(SHAPE, pose @ before, Homography.increments(step, SHAPE) @ pose) < 1e-8


def test_the_constraint_counts_overlapping_pixels_or_matrix_entries(camera):
    shape = (30, 38)
    pose = camera.poses(shape, {"shift": (15, 0)})[1:]
    arguments = (Pyramid(camera.handheld(shape, 2)[0], None), torch.tensor([1]), torch.tensor([0]), pose)
    step = 1e-5 * torch.tensor([[1.0, -2, 3, 1, -1, 2, 3, -2]], dtype=torch.float64)
    increment = Homography.increments(step, shape)[0]
    y, x = np.mgrid[1:29, 1:22].reshape(2, -1)
    u, v, w = increment.numpy() @ np.stack([x, y, np.ones_like(x)])
    displacement = ((u / w - x) ** 2 + (v / w - y) ** 2).sum() / (30 * 38)
    assert (step @ _pixel_metric(*arguments) @ step.T).item() == pytest.approx(displacement, rel=1e-3)
    moved = pose[0] @ increment
    entries = (moved / moved[2, 2] - pose[0]).square().sum().item()
    assert (step @ _parameter_metric(*arguments) @ step.T).item() == pytest.approx(entries, rel=1e-3)


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize("method", ["consistent", "farsiu"])
def test_aliasing_bias_averages_out(camera, method, options):
    # Offsets a quarter of a pixel from the reference's are the most biased.
    truth = camera.poses(SHAPE, *({"shift": (n / 4, -n / 4)} for n in range(1, 8)))
    frames = camera.shoot(SHAPE, truth, photo=np.random.default_rng(0).random((200, 240)), noise=0)
    options = options | {"anchors": 6}
    pairwise = camera.error(SHAPE, register(frames, "translation", "lucas-kanade").transforms, truth)
    found = register(frames, "translation", method, options=options)
    assert camera.error(SHAPE, found.transforms, truth) < 0.8 * pairwise


@pytest.mark.parametrize("method", ["consistent", "farsiu"])
@pytest.mark.parametrize(
    ("motion", "pose"),
    [
        ("translation", {}),
        ("euclidean", {"degrees": 70}),
        ("similarity", {"degrees": -20, "zoom": 1.2}),
        ("affine", {"degrees": 5, "shear": 0.04}),
        ("homography", {"degrees": 5, "tilt": (1e-3, -1e-3)}),
    ],
)
def test_every_model_is_found(camera, method, motion, pose):
    truth = camera.poses(SHAPE, {"shift": (3.25, -1.5)} | pose, {"shift": (-8.6, 2.3)}, {"shift": (0.4, 0.7)} | pose)
    found = register(camera.shoot(SHAPE, truth), motion, method)
    assert found.converged.all()
    assert camera.error(SHAPE, found.transforms, truth) < 0.1


@pytest.mark.parametrize("options", FORMS)
def test_bad_frames_change_nothing_for_the_others(camera, options):
    frames, _ = camera.handheld(SHAPE, 5)
    unrelated = torch.rand(frames[:1].shape, generator=torch.Generator().manual_seed(0))
    spoiled = torch.cat([0 * unrelated, frames[:2], unrelated, frames[2:]])
    found = register(spoiled, "affine", "consistent", reference=2, options=options)
    clean = register(frames, "affine", "consistent", reference=1, options=options)
    assert found.converged.tolist() == [False, True, True, False, True, True, True]
    assert camera.error(SHAPE, found.transforms[found.converged], clean.transforms) < 1e-3


def test_masked_pixels_have_no_effect(camera, device):
    frames, truth = camera.handheld(SHAPE)
    frames, mask = frames.to(device), torch.ones(4, *SHAPE, dtype=torch.bool, device=device)
    mask[1:3, 10:25, 20:40] = False
    filled = [frames.where(mask[:, None], value) for value in (0, 50)]
    with torch.device("meta"):
        found = [register(each, "euclidean", "consistent", mask=mask).transforms for each in filled]
    assert torch.equal(*found)
    assert camera.error(SHAPE, found[0], truth) < 0.04


def test_a_start_chooses_among_repeats_of_a_pattern(camera):
    truth = camera.poses(SHAPE, {"shift": (12.3, 0.2)}, {"shift": (-11.6, 0.5)})
    y, x = np.mgrid[:400, :400] * 2 * np.pi / 36
    frames = camera.shoot(SHAPE, truth, photo=np.sin(x) + np.sin(y))
    found = register(frames, "translation", "consistent", start=truth.round())
    assert camera.error(SHAPE, found.transforms, truth) < 0.02


@pytest.mark.parametrize("picks", [[0, 1], [0, 0, 0], [0, 1, 1, 0, 2], [0, 1, 2, 3] * 10])
def test_two_frames_repeated_frames_and_many_frames(camera, picks):
    frames, truth = camera.handheld(SHAPE)
    found = register(frames[picks], "euclidean", "consistent")
    assert camera.error(SHAPE, found.transforms, truth[picks]) < 0.03


@pytest.mark.parametrize("options", [{"form": "fast"}, {"anchors": 1}, {"anchors": 2.5}, {"strength": 0}])
def test_a_wrong_option_is_named(camera, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        register(camera.handheld(SHAPE)[0], method="consistent", options=options)
