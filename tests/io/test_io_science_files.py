import gzip
import pickle
import sys
import warnings

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from torchsr import open_burst, read_frames, write_image
from torchsr.io import check_output

STACK = np.random.default_rng(0).random((5, 3, 9, 11), np.float32) * 1000
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 60.0, "CRPIX1": 12.3, "CRPIX2": -4.0}
CD = {"CD1_1": -1e-3, "CD1_2": 4e-4, "CD2_1": 3e-4, "CD2_2": 2e-3}
STEPS = {"CDELT1": -1e-3, "CDELT2": 2e-3}
PC = {"PC1_1": 0.8, "PC1_2": 0.6, "PC2_1": -0.6, "PC2_2": 0.8}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 3, "B_ORDER": 2}
SIP |= {"A_2_0": 1e-3, "A_1_2": 2e-5, "B_1_1": -2e-3, "B_0_2": 1e-3}


@pytest.mark.parametrize("name", ["gc_msx_e", "input_file", "irac_ch1_flight"])
@pytest.mark.filterwarnings("ignore:.*also holds")
def test_sample_fits_files_keep_their_values_and_show_as_png(shared, tmp_path, name):
    file = shared / f"formats/raw_fits/{name}.fits"
    burst = open_burst(file)
    assert burst.white_level is None
    np.testing.assert_array_equal(burst.read()[0, 0], fits.getdata(file))
    write_image(tmp_path / "a.fits", burst[0], like=burst)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits"), fits.getdata(file))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        write_image(tmp_path / "a.png", burst[0], like=burst)
    assert any("stretched" in str(each.message) for each in caught) == (name != "input_file")
    shown = read_frames(tmp_path / "a.png")
    assert shown.max() - shown.min() > 0.9


@pytest.mark.parametrize("cards", [CD, STEPS, STEPS | PC, PC, STEPS | {"CROTA2": 25.0}, CD | SIP])
@pytest.mark.parametrize("name", ["out.fits", "out.fits.gz"])
def test_world_coordinates_follow_scale_crop_and_region(tmp_path, cards, name):
    header = fits.Header(SKY | cards | {"BUNIT": "Jy/sr"})
    fits.writeto(tmp_path / "é\n.fits", np.zeros((5, 30, 40), np.int16), header)
    burst = open_burst(tmp_path / "é\n.fits").crop(3, 5, 30, 20)
    write_image(tmp_path / name, torch.rand(23, 50), like=burst, region=(2, 1, 20, 10))
    with fits.open(tmp_path / name) as units:
        units.verify("exception")
        written = units[0].header
    x, y = np.meshgrid([-0.5, 49.5], [-0.5, 22.5])
    expected = WCS(header).pixel_to_world(*np.meshgrid([4.5, 24.5], [5.5, 15.5]))
    assert WCS(written).pixel_to_world(x, y).separation(expected).arcsec.max() < 1e-6
    assert written["BUNIT"] == "Jy/sr"
    assert r"\xe9\n.fits" in str(written["HISTORY"])


def test_scaled_integers_and_blanks_become_physical_values(tmp_path):
    unit = fits.PrimaryHDU(np.array([[-32768, 0], [7, 32767]], np.int16))
    unit.header.update(BSCALE=0.5, BZERO=100, BLANK=-32768)
    unit.writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(read_frames(tmp_path / "a.fits")[0, 0], [[np.nan, 100], [103.5, 16483.5]])


@pytest.mark.parametrize(("name", "kind"), [("a.fits.gz", fits.ImageHDU), ("a.fits.fz", fits.CompImageHDU)])
def test_science_extensions_are_frames(tmp_path, name, kind):
    planes = (STACK[:, 0] * 60).astype(np.uint16)
    units = [kind(plane // divisor, name=label) for plane in planes for label, divisor in (("SCI", 1), ("ERR", 9))]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / name)
    np.testing.assert_array_equal(read_frames(tmp_path)[:, 0], planes)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("length", [100, 2880 + 50, 5760 + 200, 8640 + 50])
def test_a_cut_fits_file_is_never_a_shorter_burst(tmp_path, pack, length):
    file = tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(STACK[0, 0]), fits.ImageHDU(STACK[1, 0])]).writeto(file)
    file.write_bytes(pack(file.read_bytes()[:length]))
    with pytest.raises(ValueError, match=r"a\.fits.*truncated"):
        open_burst(file)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez), ("a.fits", fits.writeto)])
def test_array_axes_are_found_or_asked_for(tmp_path, name, save):
    def read(array, **options):
        (tmp_path / name).unlink(missing_ok=True)
        save(tmp_path / name, array)
        return read_frames(tmp_path / name, **options).numpy()

    np.testing.assert_array_equal(read(STACK), STACK)
    np.testing.assert_array_equal(read(STACK[:, 0], frames=slice(1, 3)), STACK[1:3, :1])
    with pytest.raises(ValueError, match="frame_axes"):
        read(STACK[0])
    np.testing.assert_array_equal(read(STACK[0], frame_axes="0"), STACK[0, :, None])
    np.testing.assert_array_equal(read(STACK[0], frame_axes="none"), STACK[:1])
    np.testing.assert_array_equal(read(STACK[:, 0].transpose(1, 2, 0), frame_axes="2"), STACK[:, :1])
    if name != "a.fits":
        np.testing.assert_array_equal(read(STACK.transpose(0, 2, 3, 1)), STACK)
        assert read(np.full((6, 7), 255, np.uint8)).min() == read(np.ones((6, 7), bool)).min() == 1


@pytest.mark.parametrize(("suffix", "load"), [(".npy", np.load), (".fits", fits.getdata)])
def test_written_arrays_keep_units_and_are_skipped_next_time(tmp_path, suffix, load):
    for k, frame in enumerate(STACK):
        write_image(tmp_path / f"{k}{suffix}", frame)
    np.testing.assert_array_equal(load(tmp_path / f"1{suffix}"), STACK[1])
    np.testing.assert_array_equal(read_frames(tmp_path / f"1{suffix}"), STACK[1:2])
    write_image(tmp_path / f"out{suffix}", torch.ones(3, 18, 22), like=open_burst(tmp_path))
    np.testing.assert_array_equal(read_frames(tmp_path), STACK)


def test_nothing_is_unpickled(tmp_path):
    class Trace:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    objects = np.full((5, 5), Trace())
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", frames=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trace()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match=name):
            read_frames(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_arrays_beside_images_are_skipped(tmp_path):
    for k in range(2):
        Image.new("L", (8, 8)).save(tmp_path / f"{k}.png")
    np.save(tmp_path / "shifts.npy", np.zeros((2, 2)))
    assert open_burst(tmp_path).skipped == (tmp_path / "shifts.npy",)


@pytest.mark.parametrize("unit", [1e-9, 1e4])
def test_physical_units_never_silently_make_a_blank_png(tmp_path, unit):
    ramp = torch.linspace(1, 2, 900).reshape(30, 30)
    tifffile.imwrite(tmp_path / "a.tif", ramp.numpy() * unit)
    with pytest.warns(UserWarning, match="stretched"):
        write_image(tmp_path / "a.png", ramp * unit, like=open_burst(tmp_path / "a.tif"))
    assert (read_frames(tmp_path / "a.png") - (ramp - 1)).abs().max() < 0.002
    with pytest.warns(UserWarning, match="float .tif"):
        write_image(tmp_path / "a.png", ramp * unit)


def test_a_missing_extra_is_named_before_any_work(tmp_path, monkeypatch):
    for module, name, extra in (("rawpy", "a.dng", "raw"), ("astropy.io.fits", "a.fits", "fits")):
        monkeypatch.setitem(sys.modules, module, None)
        (tmp_path / name).write_bytes(b"x")
        with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
            open_burst(tmp_path / name)
    with pytest.raises(ImportError, match="astropy"):
        check_output(tmp_path / "out.fits")
