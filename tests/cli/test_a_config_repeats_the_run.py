import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchsr
from torchsr import metrics, simulate
from torchsr.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(scope="module")
def burst():
    return simulate.burst(simulate.chart(300), 6, (32, 32), motion="translation", noise=0.003, fineness=4)


@pytest.fixture(autouse=True)
def folder(burst, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("all/in").mkdir(parents=True)
    for index, frame in enumerate(burst.frames):
        Image.fromarray((255 * frame[0]).round().byte().numpy()).save(f"all/in/{index}.png")


def run(arguments, *more):
    return main([*arguments.split(), *map(str, more), "-q"])


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_file_beats_an_enlarged_frame(config, burst):
    brief = "--option iterations=30" if config.stem == "rochefort" else ""
    assert run(f"all/in -o out.png --scale 2 --reference 0 {brief} --config", config) == 0
    enlarged = torch.nn.functional.interpolate(burst.frames[:1], scale_factor=2, mode="bilinear")[0]
    assert metrics.psnr(np.array(Image.open("out.png"))[None], burst.truth) > metrics.psnr(enlarged, burst.truth)


def test_saved_settings_repeat_the_run_from_another_folder(burst, monkeypatch):
    torchsr.save_transforms("motion.json", torchsr.geometry.rebase(burst.transforms, 2)[1:])
    mask = np.full((32, 32), 255, np.uint8)
    mask[4:9, 4:9] = 0
    Image.fromarray(mask).save("mask.png")
    flags = "--frames 1: --transforms motion.json --mask mask.png --scale 1.7 --bit-depth 32 --psf 0.3"
    more = "--option weight=0.01 --option iterations=5 --save-config all/run.toml --config"
    assert run(f"all/in -o first.tif {flags} {more}", CONFIGS / "rochefort.toml") == 0
    assert tomllib.loads(Path("all/run.toml").read_text())["weight"] == 0.01
    monkeypatch.chdir("all/in")
    assert run(". -o ../../second.tif --config ../run.toml --save-config ../again.toml") == 0
    assert Path("../../first.tif").read_bytes() == Path("../../second.tif").read_bytes()
    assert Path("../run.toml").read_text() == Path("../again.toml").read_text()


def test_a_batch_and_python_give_the_same_image():
    config = CONFIGS / "gilman.toml"
    assert run("batch all -o out --format npy --bit-depth 32 --save-config out/run.toml --config", config) == 0
    result = torchsr.super_resolve(torchsr.open_burst("all/in"), **torchsr.load_config(config))
    assert np.array_equal(np.load("out/in.npy").squeeze(), result.image[0].numpy())
    with pytest.warns(UserWarning, match="bit_depth"):
        assert torchsr.load_config("out/run.toml")["registration"] == "optimal-filter"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--option order=4 --no-linear", {"method": "pulse", "linear": False, "options": {"order": 4, "median": True}}),
        ("--method fast", {"method": "fast", "linear": True}),
    ],
)
def test_flags_override_the_file(flags, expected, monkeypatch):
    def super_resolve(burst, progress, **options):
        assert options == expected
        raise KeyboardInterrupt

    monkeypatch.setattr(torchsr, "super_resolve", super_resolve)
    Path("c.toml").write_text('version = 1\nmethod = "pulse"\nlinear = true\n[options]\norder = 8\nmedian = true')
    assert run(f"all/in -o out.png --config c.toml --save-config saved.toml {flags}") == 130
    assert not Path("saved.toml").exists()


@pytest.mark.parametrize("target", ["c.toml", "all/in/0.png", "link.toml", "out.png", "absent/run.toml"])
def test_saving_never_replaces_an_input(target):
    Path("c.toml").write_text("version = 1 # mine")
    Path("link.toml").symlink_to("all/in/0.png")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert run(f"all/in -o out.png --config c.toml --save-config {target}") == 1
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before
