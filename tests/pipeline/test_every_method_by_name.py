import pytest
import torch
from skimage import data
from torch.nn import functional as F

import torchsr
from torchsr import metrics, simulate
from torchsr.cli import main
from torchsr.pipeline.direct import DEBLURRING
from torchsr.pipeline.methods import METHODS

BURST = simulate.burst(
    data.camera()[60:300, 120:360] / 255, 12, (32, 32), motion="translation", noise=0.004, fineness=6
)


def psnr(**options):
    return metrics.psnr(torchsr.super_resolve(BURST.frames, psf=0, **options).image, BURST.truth)


@pytest.mark.parametrize("method", METHODS)
def test_it_beats_bicubic(method):
    bicubic = F.interpolate(BURST.frames[:1], scale_factor=2, mode="bicubic")[0]
    assert psnr(method=method) > metrics.psnr(bicubic, BURST.truth) + 1


@pytest.mark.parametrize("deblur", DEBLURRING[1:])
def test_deblurring_improves_on_fusion(deblur):
    burst = simulate.burst(data.camera()[:400, 60:460] / 255, 12, (56, 56), noise=0.004, psf=0.5, fineness=6)
    plain, sharpened = (
        metrics.psnr(
            torchsr.super_resolve(burst.frames, psf=0.5, method="pulse", options={"deblur": d}).image, burst.truth
        )
        for d in ("none", deblur)
    )
    assert sharpened > plain + 1


def test_the_command_line_lists_every_method_and_passes_options(tmp_path, capsys):
    main(["--help"])
    listed = "".join(character for character in capsys.readouterr().out if character.isalnum())
    assert all(name.replace("-", "") in listed for name in METHODS if name != "map")
    files = [str(tmp_path / f"{index}.tif") for index in range(6)]
    for file, frame in zip(files, BURST.frames, strict=False):
        torchsr.write_image(file, frame.float())
    settings = ["--option", "pixfrac=.8", "--option", "deblur=none"]
    assert main([*files, "-o", str(tmp_path / "out.tif"), "--method", "drizzle", *settings]) == 0
    expected = torchsr.fuse(BURST.frames[:6], BURST.transforms[:6], 2, "drizzle", pixfrac=0.8)
    torch.testing.assert_close(torchsr.read_frames(tmp_path / "out.tif")[0].double(), expected, atol=0.02, rtol=0)
