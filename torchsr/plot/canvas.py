"""Figures that pyplot does not track, and text that is never read as markup."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
BLUE, RED, GRAY = "#0072b2", "#d55e00", "#666666"


def new_figure(width: float, height: float) -> "Figure":
    """A figure of this size in inches."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((width, height), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def given_or_new(axes: "Axes | None", width: float = 6.4, height: float = 4.8) -> "Axes":
    return new_figure(width, height).add_subplot() if axes is None else axes


def legible(text: str, most: int) -> str:
    """One line of at most `most` characters, with escapes for those that the font cannot draw."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    line = "".join(c if c.isprintable() and font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
    return line if len(line) <= most else f"{line[: most // 2]}…{line[-((most - 1) // 2) :]}"
