"""The examples in the README, the manual and the docstrings run as written."""

import doctest
import re
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

import torchsr

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def holding(text, paths):
    return [path.relative_to(ROOT).as_posix() for path in sorted(paths) if text in path.read_text(encoding="utf-8")]


PAGES = holding("```python", [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
SOURCES = holding(">>> ", ROOT.glob("torchsr/**/*.py"))


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch):
    """A working folder with the files that examples name, and a seed for those that draw at random."""
    (tmp_path / "frames").mkdir()
    for k, frame in enumerate(torchsr.simulate.burst(torchsr.simulate.chart(288), count=6, noise=0.01).frames):
        torchsr.write_image(tmp_path / "frames" / f"{k}.png", frame)
    if (ROOT / "configs").is_dir():
        shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_from_top_to_bottom(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "an indented or unclosed block would not be run"
    names = {"__name__": "__main__"}
    for block in blocks:
        # Padded, so that a traceback shows the page's own lines.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(ROOT / page), "exec"), names)


@pytest.mark.parametrize("source", SOURCES)
def test_docstrings_print_what_they_show(source):
    module = import_module(source.removesuffix(".py").removesuffix("/__init__").replace("/", "."))
    outcome = doctest.testmod(module, verbose=False)
    assert outcome.attempted and not outcome.failed
