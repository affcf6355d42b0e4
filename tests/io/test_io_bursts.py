"""Which files make a burst, in which order, and what is said when they cannot."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image

from torchsr.io import open_burst, read_frames, write_image


def save(folder, *names, size=(9, 8)):
    """Flat frames whose level is their position in `names`."""
    folder.mkdir(exist_ok=True)
    for level, name in enumerate(names):
        Image.new("L", size, level).save(folder / name)


def levels(frames):
    return (255 * frames[:, 0, 0, 0]).round().tolist()


def test_natural_order_in_any_case_without_the_clutter(tmp_path):
    names = ("1.png", "2.PNG", "10.png", "img.png", "IMG_01.JPG", "img_2.jpg", "IMG_10.Tif")
    save(tmp_path, *names)
    for clutter in "Thumbs.db", "._1.png", "notes.txt", ".DS_Store", "IMG_01.MOV":
        (tmp_path / clutter).write_bytes(b"\0\5\x16\7")
    (tmp_path / "folder.png").mkdir()
    for path in tmp_path, tmp_path / "*":
        assert open_burst(path).names == names
        assert levels(read_frames(path)) == list(range(7))


def test_spaces_brackets_accents_and_globs(tmp_path, monkeypatch):
    folder = tmp_path / "été [2024] a"
    save(folder, "b [1].png", "b [2].png", "c1.png", "c2.png", "c3.png")
    assert levels(read_frames(folder / "b [2].png")) == [1]
    assert levels(read_frames(str(folder / "*.png"))) == [0, 1, 2, 3, 4]
    assert levels(read_frames(folder / "b [*].png")) == [0, 1]
    assert levels(read_frames(folder / "c[13].png")) == [2, 4]
    assert levels(read_frames(tmp_path / "**/c?.png")) == [2, 3, 4]
    assert levels(read_frames([folder / "c3.png", folder / "b*", folder / "c1.png"])) == [4, 0, 1, 2]
    monkeypatch.chdir(folder)
    burst = open_burst("c*.png")
    monkeypatch.chdir(tmp_path)
    assert levels(burst.read()) == [2, 3, 4]


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
@pytest.mark.parametrize("source", ["camera", "saved", "derived"])
@pytest.mark.parametrize("scale", [1, 2])
def test_the_last_runs_output_is_skipped(tmp_path, suffix, source, scale):
    folder, names = tmp_path / "burst", ("1.png", "2.png", "3.png")
    save(folder, *names)
    save(tmp_path, "original.png")
    like = open_burst(tmp_path / "original.png") if source == "derived" else None
    for name in names if source != "camera" else ():
        write_image(folder / name, torch.zeros(8, 9), like=like)
    output = folder / f"0.{suffix}"
    write_image(output, torch.zeros(8 * scale, 9 * scale), like=open_burst(folder))
    if (source, scale) != ("derived", 1):  # that result is made exactly as its frames were
        assert open_burst(folder).names == open_burst(folder / "*").names == names
        assert open_burst(folder).skipped == (output,)
    assert open_burst([output]).names == open_burst(output).names == (output.name,)


def test_output_without_like_is_skipped_beside_camera_frames(tmp_path):
    save(tmp_path, "1.png", "2.png")
    write_image(tmp_path / "out.png", torch.zeros(16, 18))
    assert open_burst(tmp_path).names == ("1.png", "2.png")


def test_saved_frames_are_not_given_up_for_one_stray_picture(tmp_path):
    for k in range(3):
        write_image(tmp_path / f"{k}.png", torch.zeros(8, 9))
    save(tmp_path, "plot.png", size=(30, 20))
    with pytest.raises(ValueError, match=r"plot\.png is 30 x 20"):
        open_burst(tmp_path)


def test_a_folder_of_results_alone_is_read(tmp_path):
    save(tmp_path / "in", "1.png")
    for k in range(2):
        write_image(tmp_path / f"{k}.png", torch.zeros(16, 18), like=open_burst(tmp_path / "in"))
    assert len(open_burst(tmp_path)) == 2


def test_selections_and_crops_equal_those_of_the_tensor(tmp_path):
    stored = np.random.default_rng(0).integers(0, 256, (5, 8, 9, 3), np.uint8)
    for k, frame in enumerate(stored):
        Image.fromarray(frame).save(tmp_path / f"{k}.png")
    frames, burst = torch.tensor(stored).permute(0, 3, 1, 2) / 255, open_burst(tmp_path)
    keep = [True, False, True, True, False]
    for index in slice(1, 4), [4, -5, 4], torch.tensor([2]), np.array([3, 1]), keep, torch.tensor(keep):
        assert torch.equal(burst[index].read(), frames[index])
        assert burst[index].paths == burst.paths
    for index in 0, -1, np.int64(2), torch.tensor(3):
        assert torch.equal(burst[index], frames[index])
    part = pickle.loads(pickle.dumps(burst.crop(1, 2, 7, 5)[::2].crop(2, 1, 3, 4)))
    assert part.shape == (3, 3, 4, 3)
    with torch.device("meta"):
        assert torch.equal(torch.stack(list(part)), frames[::2, :, 3:7, 3:6])
    assert torch.equal(read_frames(tmp_path, frames=slice(-2, None)), frames[-2:])
    for error, call in (
        (IndexError, lambda: burst[5]),
        (TypeError, lambda: burst[0, 1]),
        (ValueError, lambda: burst[5:]),
        (ValueError, lambda: burst.crop(5, 0, 5, 1)),
        (ValueError, lambda: burst.crop(-1, 0, 5, 1)),
        (TypeError, lambda: burst.crop(0.5, 0, 5, 1)),
        (ValueError, lambda: open_burst(tmp_path, frames=slice(9, 12))),
        (TypeError, lambda: open_burst(tmp_path, frames=3)),
        (TypeError, lambda: open_burst(3)),
        (ValueError, lambda: open_burst([])),
        (ValueError, lambda: open_burst("")),
    ):
        with pytest.raises(error):
            call()


def test_nothing_is_decoded_before_it_is_asked_for(tmp_path):
    save(tmp_path, "1.png", "2.png")
    damaged = bytearray((tmp_path / "2.png").read_bytes())
    damaged[43:47] = b"\xff" * 4
    (tmp_path / "2.png").write_bytes(damaged)
    burst = open_burst(tmp_path)
    assert burst.shape == (2, 1, 8, 9)
    assert burst[0].shape == (1, 8, 9)
    with pytest.raises(ValueError, match=r"2\.png"):
        burst[1]


def test_the_odd_size_is_named_unless_it_is_left_out(tmp_path):
    save(tmp_path, "2.png", "3.png")
    save(tmp_path, "1.png", size=(8, 9))
    with pytest.raises(ValueError, match=r"but \S+1\.png is 8 x 9"):
        open_burst(tmp_path)
    assert len(open_burst(tmp_path, frames=slice(1, None))) == 2


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "webp"])
def test_a_truncated_or_foreign_file_is_named_and_nothing_else_is_printed(tmp_path, suffix, caplog, capfd):
    file = tmp_path / f"bad.{suffix}"
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)).save(file)
    whole = file.read_bytes()
    for content in b"", whole[:5], whole[:20], whole[: len(whole) // 2], whole[:-20], b"plain text" * 9:
        file.write_bytes(content)
        with pytest.raises(ValueError, match=rf"^cannot read \S+bad\.{suffix}: [^\n]+$"):
            read_frames(tmp_path)
    assert not caplog.text + capfd.readouterr().err


def test_what_is_missing_is_named(tmp_path):
    for name, message in ("", "holds no"), ("a.png", "a.png does not exist"), ("*.png", "matches"):
        with pytest.raises(FileNotFoundError, match=message):
            open_burst(tmp_path / name)
    (tmp_path / "link.png").symlink_to("gone.png")
    with pytest.raises(FileNotFoundError, match=r"link\.png"):
        open_burst(tmp_path)
