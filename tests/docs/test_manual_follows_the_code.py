"""What the code offers by name has its place in the manual."""

import inspect
import re
from pathlib import Path

import pytest

import torchsr
from torchsr import fusion, operators, reconstruction, registration, restoration

ROOT = Path(__file__).resolve().parents[2]


def read(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def test_every_public_package_has_a_reference_page():
    packages = {name for name in torchsr.__all__ if inspect.ismodule(getattr(torchsr, name))}
    assert {page.stem for page in ROOT.glob("docs/api/*.md")} == packages | {"index"}


@pytest.mark.parametrize(
    ("page", "methods"),
    [
        ("fusion.md", fusion.METHODS),
        ("methods.md", reconstruction.CLASSICAL_METHODS),
        ("registration.md", registration.METHODS),
        ("deblurring.md", restoration.METHODS),
    ],
)
def test_every_method_has_a_row(page, methods):
    assert set(methods) <= set(re.findall(r'^\| `"([\w-]+)"` \|', read(page), re.MULTILINE))


def test_every_camera_has_a_row():
    classes = inspect.getmembers(operators, inspect.isclass)
    cameras = {name for name, kind in classes if issubclass(kind, operators.Camera)}
    cameras -= {"Camera", "Warp"}  # the base, and a step of a chain
    assert cameras <= set(re.findall(r"^\| `(\w+)", read("operators.md"), re.MULTILINE))


def test_the_checklists_name_files_that_exist():
    named = re.findall(r"`([\w/]+\.py)`", read("architecture.md"))
    files = [*ROOT.glob("torchsr/**/*.py"), *ROOT.glob("tests/**/*.py")]
    assert named and not [name for name in named if not any(file.match(name) for file in files)]
