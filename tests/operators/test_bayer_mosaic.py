import pytest
import torch
from skimage import data

import torchsr
from torchsr.operators import Mosaic, Polygon, demosaic

patterns = pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@patterns
def test_sites_spell_the_pattern(pattern):
    frame = Mosaic(pattern)(torch.arange(3.0)[:, None, None].expand(3, 5, 7))
    assert "".join("RGB"[int(value)] for value in frame[0, 2:4, 4:6].flatten()) == pattern


@patterns
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 2), (3, 2), (7, 10)])
def test_demosaic_keeps_recorded_values_and_flat_colors(pattern, shape):
    frames, mosaic = random(2, 1, *shape), Mosaic(pattern)
    with torch.device("meta"):
        assert torch.equal(mosaic(demosaic(frames, pattern)), frames)
    if min(shape) > 1:
        flat = random(3, 1, 1).expand(3, *shape)
        torch.testing.assert_close(demosaic(mosaic(flat), pattern), flat)


@patterns
def test_demosaic_beats_opencvs_bilinear(pattern):
    cv2 = pytest.importorskip("cv2")
    image = torch.from_numpy(data.astronaut()[40:200, 140:300]).permute(2, 0, 1)
    frame = Mosaic(pattern)(image)
    bilinear = cv2.cvtColor(frame[0].numpy(), getattr(cv2, f"COLOR_Bayer{pattern}2RGB"))
    theirs = (torch.from_numpy(bilinear).permute(2, 0, 1) / 255 - image / 255).square().mean()
    assert (demosaic(frame, pattern) - image / 255).square().mean() < theirs / 2


def test_a_mosaicked_camera_has_an_adjoint_and_is_inverted():
    image = torch.from_numpy(data.astronaut()[80:128, 180:228]).permute(2, 0, 1).double() / 255
    transforms = torch.eye(3, dtype=torch.float64).repeat(16, 1, 1)
    transforms[1:, :2, 2] = 2 * random(15, 2) - 1
    camera = Mosaic("GRBG") @ Polygon(transforms, (24, 24), scale=2)
    probe = random(16, 1, 24, 24)
    torch.testing.assert_close((camera.adjoint(probe) * image).sum(), (camera(image) * probe).sum())
    frames = camera(image).detach()
    result = torchsr.reconstruction.reconstruct(camera, frames, prior=torchsr.objectives.TotalVariation(), weight=1e-4)
    single = torch.nn.functional.interpolate(demosaic(frames[:1], "GRBG"), scale_factor=2, mode="bicubic")[0]
    assert (result.image - image).square().mean() < (single - image).square().mean() / 4


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="pattern"):
        Mosaic("RGBG")
    with pytest.raises(ValueError, match="3, H, W"):
        Mosaic()(random(1, 4, 4))
    with pytest.raises(ValueError, match="1, H, W"):
        demosaic(random(3, 4, 4))
