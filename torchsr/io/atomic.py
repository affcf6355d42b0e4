"""Writing a file completely or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchsr.io.listing import as_path


def check_not_input(path: Path, inputs: Iterable[Path]) -> None:
    if path.exists():
        for file in inputs:
            if file.exists() and file.samefile(path):
                raise ValueError(f"cannot write {path}: it is the input {file}, so choose another name")


def check_writable(path: Path) -> Path:
    """The file that writing to `path` would create or replace, with links followed."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder, so add a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: the folder {target.parent} is not writable")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only")
    return target


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which replaces `path` when the block succeeds.

    After an error or an interrupt the old file is whole and the temporary one is gone. A new file has
    ordinary permissions, a replaced one keeps its own, and a symbolic link is written through.

    Example:
        >>> with atomic_write("motion.json") as temporary:
        ...     temporary.write_text("{}")
        2
    """
    path = as_path(path)
    target = check_writable(path)
    # Hidden, so that what a killed process leaves is never read as a frame.
    temporary = target.with_name(f".torchsr-{secrets.token_hex(8)}{path.suffix}")
    try:
        temporary.touch(exist_ok=False)
        with suppress(OSError):  # there is no old file, or the file system has no permissions
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        if error.filename not in (None, str(temporary)):
            raise
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)
