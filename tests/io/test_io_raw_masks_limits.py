import struct

import numpy as np
import pytest
import rawpy
import tifffile
import torch
from PIL import Image
from skimage.color import rgb2xyz

from torchsr import open_burst, read_frames, write_image
from torchsr._limits import check_size
from torchsr.io import decode_srgb, encode_srgb, read_masks

COLORS = {"R": 0.2, "G": 0.5, "B": 0.8}
X_TRANS = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"


def save_dng(path, pattern, orientation=1, shape=(49, 60)):
    side = int(len(pattern) ** 0.5)
    tile = np.array([COLORS[color] for color in pattern]).reshape(side, side)
    mosaic = np.rint(np.tile(tile, (90, 90))[: shape[0], : shape[1]] * 4000 + 95).astype(np.uint16)
    tags = [
        (274, "H", 1, orientation),
        (33421, "H", 2, (side, side)),
        (33422, "B", len(pattern), bytes(map("RGB".index, pattern))),
        (50706, "B", 4, bytes((1, 4, 0, 0))),
        (50714, "H", 1, 95),
        (50717, "H", 1, 4095),
    ]
    tifffile.imwrite(path, mosaic, photometric="cfa", extratags=tags, metadata=None)


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_bayer_names_the_pixels_after_any_turn_and_crop(tmp_path, pattern, orientation):
    save_dng(tmp_path / "a.dng", pattern, orientation)
    burst = open_burst(tmp_path / "a.dng")
    assert burst.shape == ((1, 1, 49, 60) if orientation < 5 else (1, 1, 60, 49))
    for part in (burst, burst.crop(1, 0, 9, 9), burst.crop(2, 3, 9, 9), burst.crop(1, 2, 9, 9).crop(2, 1, 4, 4)):
        assert part[0][0, :2, :2].flatten().tolist() == pytest.approx([COLORS[color] for color in part.bayer])


def test_other_sensors_are_demosaicked_and_jpeg_twins_are_skipped(tmp_path):
    save_dng(tmp_path / "a.dng", X_TRANS, shape=(540, 540))
    Image.new("RGB", (8, 8)).save(tmp_path / "a.jpg")
    burst = open_burst(tmp_path)
    assert burst.bayer is None
    assert burst[0][:, 60, 60].tolist() == pytest.approx(list(COLORS.values()), abs=2e-3)


def test_the_sample_raw_develops_as_libraw_does(shared, tmp_path):
    file = shared / "formats/raw_fits/colorchart.dng"
    burst = open_burst(file)
    assert (burst.bayer, burst.white_level) == ("RGGB", 1)
    mosaic = burst[0][0]
    half = torch.stack([mosaic[::2, ::2], (mosaic[::2, 1::2] + mosaic[1::2, ::2]) / 2, mosaic[1::2, 1::2]])
    with rawpy.imread(str(file)) as raw:
        options = {"half_size": True, "use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0}
        expected = raw.postprocess(gamma=(1, 1), output_bps=16, **options) / 65535
    developed = burst.develop(half)
    assert np.abs(decode_srgb(developed).permute(1, 2, 0).numpy() - expected).mean() < 2e-4
    assert burst.develop(torch.ones(3, 2, 2)).min() > 0.9999
    write_image(tmp_path / "a.png", developed[:, :9, :9], like=burst)
    assert open_burst(tmp_path / "a.png").bit_depth == 16


def test_srgb_matches_scikit_image_and_is_invertible_everywhere():
    ramp = torch.linspace(0, 1, 999, dtype=torch.float64)
    assert np.abs(decode_srgb(ramp).numpy() - rgb2xyz(ramp[:, None].expand(-1, 3).numpy())[:, 1]).max() < 1e-7
    wide = torch.linspace(-2, 9, 11001, dtype=torch.float64, requires_grad=True)
    assert (encode_srgb(wide).diff() > 0).all()
    torch.testing.assert_close(torch.autograd.grad(decode_srgb(encode_srgb(wide)).sum(), wide)[0], wide * 0 + 1)


@pytest.mark.parametrize("source", ["masks", "masks/*.png", "stack.tif", "stack.npy", "masks/0.png"])
def test_masks_follow_selection_and_crop(tmp_path, source):
    masks = np.random.default_rng(0).random((3, 9, 11)) > 0.5
    (tmp_path / "masks").mkdir()
    for k, mask in enumerate(masks):
        Image.fromarray(mask).save(tmp_path / f"masks/{k}.png")
    tifffile.imwrite(tmp_path / "stack.tif", masks.astype(np.uint8), photometric="rgb", planarconfig="separate")
    np.save(tmp_path / "stack.npy", masks)
    burst = open_burst(tmp_path / "masks", frames=slice(1, 3))[::-1].crop(1, 2, 5, 6)
    expected = masks[[0, 0] if source == "masks/0.png" else [2, 1], 2:8, 1:6]
    np.testing.assert_array_equal(read_masks(tmp_path / source, burst), expected)
    with pytest.raises(ValueError, match="4 masks for 3 frames"):
        read_masks([tmp_path / "masks/0.png"] * 4, burst)


def test_limits_are_far_off_and_applied_to_headers(tmp_path, monkeypatch):
    check_size(100_000, 3, 40_000, 40_000, 4)
    with pytest.raises(ValueError, match="scale 1000"):
        check_size(2, 1, 8, 8, 1000)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "u1", "fortran_order": False, "shape": (10**9, 8, 8)})
    for name, at, layout in (("a.png", 16, ">II"), ("a.bmp", 18, "<II")):
        Image.new("L", (8, 8)).save(tmp_path / name)
        data = bytearray((tmp_path / name).read_bytes())
        struct.pack_into(layout, data, at, 10**6, 10**6)
        (tmp_path / name).write_bytes(data)
    for name in ("a.npy", "a.png", "a.bmp"):
        with pytest.raises(ValueError, match=f"{name}.*past the limit"):
            open_burst(tmp_path / name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    for name in ("b.jpg", "b.webp"):
        Image.new("RGB", (64, 64), "white").save(tmp_path / name, lossless=True)
        assert read_frames(tmp_path / name).min() == 1
    assert Image.MAX_IMAGE_PIXELS == 10


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_an_image_of_several_strips_is_whole(tmp_path, suffix):
    image = np.random.default_rng(0).integers(0, 256, (3, 700, 1100), np.uint8)
    write_image(tmp_path / f"a{suffix}", image)
    np.testing.assert_array_equal(np.asarray(Image.open(tmp_path / f"a{suffix}")).transpose(2, 0, 1), image)


@pytest.mark.filterwarnings("ignore:.*also holds")
def test_every_sample_file_reads(shared):
    files = [file for file in (shared / "formats").glob("*/*") if file.suffix != ".txt"]
    assert len(files) > 80
    for file in files:
        assert read_frames(file, frame_axes="TZ" if "4D" in file.name else None).isfinite().all()
