"""Markdown tables, printed a row at a time."""

from collections.abc import Iterable, Sequence


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print each row as soon as `rows` yields it; the first column names it and the rest hold figures."""
    print(f"{title}\n")
    _print_row(columns)
    _print_row(["---", *["---:"] * (len(columns) - 1)])
    for row in rows:
        _print_row(row)
    print()


def _print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
