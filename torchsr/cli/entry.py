"""From arguments to an exit code."""

import sys
import warnings
from collections.abc import Sequence

import torchsr
from torchsr.cli.reporting import complain, show_warning

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130
_USAGE = (
    "torchsr INPUT... -o FILE [OPTIONS]",
    "torchsr register INPUT... [-o FILE] [OPTIONS]",
    "torchsr demo [-o FILE]",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on `arguments`, by default the process's own, and return its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        complain("interrupted")
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
        complain(f"error: {error}")
    except (MemoryError, RuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        complain("error: out of memory: use a smaller --scale, fewer --frames or a --crop")
    return _FAILED


def _dispatch(arguments: list[str]) -> int:
    from cyclopts import App, CycloptsError, MissingArgumentError, Parameter

    from torchsr.cli.demo import demo
    from torchsr.cli.register import register
    from torchsr.cli.resolve import resolve

    app = App(
        name="torchsr",
        usage="\n       ".join(_USAGE),
        version=torchsr.__version__,
        default_command=resolve,
        default_parameter=Parameter(negative=()),
    )
    app.command(register, usage="torchsr register INPUT... [OPTIONS]")
    app.command(demo, usage="torchsr demo [OPTIONS]")
    try:
        command, bound, _ = app.parse_args(arguments or ["--help"], print_error=False, exit_on_error=False)
    except CycloptsError as error:
        missing = isinstance(error, MissingArgumentError) and "--output" in str(error)
        complain(f"error: {'name the image to write with -o (--output) FILE' if missing else error}")
        return _BAD_USAGE
    command(*bound.args, **bound.kwargs)
    return 0


def _is_out_of_memory(error: Exception) -> bool:
    # On the CPU, torch has no exception type for it.
    return isinstance(error, MemoryError) or any(
        words in str(error) for words in ("out of memory", "allocate memory", "not enough memory")
    )
