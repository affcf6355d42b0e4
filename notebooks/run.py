"""Execute the notebooks from top to bottom. Set TORCHSR_QUICK=1 to run them at a reduced size."""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

FOLDER = Path(__file__).parent
KERNEL_CONFIG = Config({"KernelManager": {"transport_encryption": "auto"}})  # an unencrypted kernel warns


def execute(path: Path, *, save: bool) -> bool:
    """Run one notebook in an empty folder and tell whether it succeeded. A failure leaves the file as it was."""
    notebook = nbformat.read(path, as_version=4)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True, config=KERNEL_CONFIG)
        try:
            client.execute(cwd=folder)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            return False
    if save:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    return True


def main() -> int:
    """Run the notebooks that the command line names, and give the exit code."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a notebook, or the start of its name (default: all)")
    parser.add_argument("--save", action="store_true", help="store the outputs in the notebooks")
    arguments = parser.parse_args()
    if arguments.save and os.environ.get("TORCHSR_QUICK"):
        parser.error("the text describes the full-size outputs: unset TORCHSR_QUICK to save")

    available = sorted(FOLDER.glob("*.ipynb"))
    names = tuple(Path(name).name for name in arguments.names) or ("",)
    for name in names:
        if not any(path.name.startswith(name) for path in available):
            parser.error(f"no notebook starts with {name!r}: choose from {', '.join(p.stem for p in available)}")
    chosen = [path for path in available if path.name.startswith(names)]

    if not arguments.save:
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # two kernels share the cores
    with ThreadPoolExecutor(1 if arguments.save else 2) as pool:
        return 0 if all(list(pool.map(partial(execute, save=arguments.save), chosen))) else 1


if __name__ == "__main__":
    sys.exit(main())
