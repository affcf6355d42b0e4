"""One burst of a batch, run so that its failure is a result like any other."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchsr.cli.errors import explain
from torchsr.cli.resolve import resolve_files
from torchsr.cli.settings import Settings


@dataclass(frozen=True)
class Outcome:
    """What became of one entry of the folder."""

    status: Literal["done", "skipped", "ignored", "failed"]
    detail: str
    warnings: tuple[str, ...] = ()


def failure(error: BaseException) -> Outcome:
    return Outcome("failed", explain(error) or f"{type(error).__name__}: {error}")


def attempt(
    source: Path,
    output: Path,
    settings: Settings,
    *,
    executor: Executor | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Outcome:
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            result = resolve_files([str(source)], output, settings, executor=executor, progress=progress)
    except Exception as error:
        return failure(error)
    height, width = result.image.shape[1:]
    frames, seconds = f"{int(result.used.sum())} of {len(result.used)} frames", time.perf_counter() - start
    detail = f"{output.name}, {width} x {height}, {frames}, {seconds:.1f} s"
    return Outcome("done", detail, tuple(str(each.message) for each in caught))
