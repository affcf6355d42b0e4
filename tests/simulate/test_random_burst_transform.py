import pickle
import subprocess
import sys

import numpy as np
import PIL.Image
import pytest
import torch
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

from torchsr.simulate import RandomBurst, render, star


class Stars(Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.transform(star(48))


def test_it_composes_and_leaves_labels_alone():
    pixels = np.random.default_rng(0).integers(0, 256, (60, 72, 3), dtype=np.uint8)
    pipeline = v2.Compose([v2.CenterCrop((48, 60)), RandomBurst(3, motion="translation", shift=0.5)])
    sample, label = pipeline(PIL.Image.fromarray(pixels), 7)
    scene = torch.from_numpy(pixels[6:-6, 6:-6]).permute(2, 0, 1) / 255
    assert label == 7 and sample["truth"].shape == (3, 16, 20)
    assert 0 < sample["transforms"][:, :2, 2].abs().max() <= 0.5
    torch.testing.assert_close(sample["frames"], render(scene, sample["transforms"], (8, 10)))


@pytest.mark.parametrize("mode", ["L", "P", "I;16", "tensor"])
def test_white_is_one_in_any_encoding(mode):
    image = PIL.Image.new("L", (24, 24), 255)
    if mode == "I;16":
        image = PIL.Image.new(mode, (24, 24), 65535)
    frames = RandomBurst(2)(v2.ToImage()(image) if mode == "tensor" else image.convert(mode))["frames"]
    assert type(frames) is torch.Tensor
    torch.testing.assert_close(frames, torch.ones_like(frames))


def test_workers_and_epochs_differ_and_a_seed_repeats_them():
    loader = DataLoader(Stars(pickle.loads(pickle.dumps(RandomBurst(3, noise=0.01)))), 2, num_workers=2)

    def two_epochs():
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return torch.cat([batch["frames"] for _ in range(2) for batch in loader])

    frames = two_epochs()
    assert frames.shape == (8, 3, 1, 8, 8) and len(frames.unique(dim=0)) == 8
    assert torch.equal(frames, two_epochs())


def test_noise_is_drawn_from_its_range():
    transform = RandomBurst(4, (16, 16), noise=(0.1, 0.3))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        levels = [float(transform(torch.zeros(1, 32, 32))["frames"].std()) for _ in range(20)]
    assert 0.09 < min(levels) < 0.15 and 0.25 < max(levels) < 0.33


@pytest.mark.parametrize("options", [{"noise": (2, 1)}, {"psf": -1}, {"motion": "shaky"}, {"count": 0}, {"degree": 1}])
def test_wrong_options_are_named_at_once(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        RandomBurst(**options)


def test_torchvision_is_not_imported_before_it_is_needed():
    code = "import sys, torchsr.simulate, torchsr.nn; sys.exit('torchvision' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
