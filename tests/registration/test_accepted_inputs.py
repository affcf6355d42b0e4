from contextlib import nullcontext

import numpy as np
import pytest
import tifffile
import torch

from torchsr.io import open_burst
from torchsr.registration import pyramid, register

SHAPE = (48, 64)
FORMS = {
    "tiny": lambda f: f * 1e-6,
    "huge": lambda f: f * 65535,
    "pedestal": lambda f: f.double() * 1e-3 + 1e6,
    "flicker": lambda f: f * torch.tensor([1, 0.5, 2, 1.1]).reshape(4, 1, 1, 1) + f[:, :, :1, :1],
    "uint16": lambda f: (f.numpy() * 50000 + 2000).astype(np.uint16),
    "list": list,
    "no-channels": lambda f: f[:, 0],
    "13-channels": lambda f: f * torch.arange(1, 14).reshape(13, 1, 1),
    "gradient": lambda f: f.clone().requires_grad_(),
}


@pytest.fixture(scope="module")
def burst(camera):
    return camera.handheld(SHAPE)


@pytest.mark.parametrize("form", FORMS)
def test_units_and_containers_change_nothing(camera, burst, form):
    plain, found = register(burst[0]), register(FORMS[form](burst[0]))
    assert camera.error(SHAPE, found.transforms, plain.transforms) < 1e-3
    torch.testing.assert_close(found.residual.float(), plain.residual, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "context",
    [
        nullcontext,
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_contexts_change_nothing(burst, context, device):
    frames = torch.cat([burst[0], burst[0][:1].flip(2, 3)]).to(device)
    before, expected = frames.clone(), register(frames, "auto")
    with context():
        found = register(frames, "auto")
    assert torch.equal(found.transforms, expected.transforms)
    assert (found.transforms.dtype, found.transforms.device) == (torch.float64, frames.device)
    assert torch.equal(frames, before)


def test_bfloat16_frames(camera, burst):
    assert camera.error(SHAPE, register(burst[0].bfloat16()).transforms, burst[1]) < 0.05


def test_chunks_change_nothing(camera, burst, monkeypatch):
    whole = register(burst[0])
    monkeypatch.setattr(pyramid, "_CPU_CHUNK", 1)
    assert camera.error(SHAPE, register(burst[0]).transforms, whole.transforms) < 1e-4


@pytest.mark.parametrize("scattered", [0, 0.2])
def test_masked_pixels_have_no_effect(camera, burst, scattered):
    frames, truth = burst
    mask = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) >= scattered
    mask[10:25, 20:40] = False
    found = register(frames.where(mask, torch.nan), "euclidean")
    for filling in (0, 1e30, torch.inf):
        assert torch.equal(register(frames.where(mask, filling), "euclidean", mask=mask).transforms, found.transforms)
    assert camera.error(SHAPE, found.transforms, truth) < 0.1


def test_a_burst_brings_its_alpha_as_the_mask(camera, burst, tmp_path):
    gray = (burst[0][:, 0].clamp(0, 1) * 255).byte().numpy()
    alpha = np.full_like(gray, 255)
    alpha[:, :, :20] = 0
    for k in range(len(gray)):
        pixels = np.stack([gray[k]] * 3 + [alpha[k]], -1)
        tifffile.imwrite(tmp_path / f"{k}.tif", pixels, photometric="rgb", extrasamples=["unassalpha"])
    found = register(open_burst(tmp_path))
    assert camera.error(SHAPE, found.transforms, register(gray, mask=alpha).transforms) < 1e-3


@pytest.mark.parametrize("count", [1, 2, 50])
def test_small_frames(camera, count):
    frames, truth = camera.handheld((17, 23), count)
    found = register(frames, "auto")
    assert found.converged.all()
    assert camera.error((17, 23), found.transforms, truth) < 0.25


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 30), (3, 3), (4, 30), (5, 5)])
def test_slivers_give_a_finite_answer(shape):
    found = register(torch.rand(3, 1, *shape, generator=torch.Generator().manual_seed(0)), "auto")
    assert found.transforms.isfinite().all()
    assert found.residual.isfinite().all()
    assert [reason is None for reason in found.reasons] == found.converged.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"motion": "rigid"}, "motion must be one of 'auto', 'translation'"),
        ({"method": "ecc"}, "method must be one of 'auto', .*'lucas-kanade'"),
        ({"reference": 4}, "reference must be"),
        ({"mask": torch.ones(3, 3)}, "mask must have shape"),
        ({"start": torch.eye(3)[None]}, "start has 1 matrices for 4 frames"),
    ],
)
def test_wrong_arguments_are_named(burst, options, message):
    with pytest.raises(ValueError, match=message):
        register(burst[0], **options)
