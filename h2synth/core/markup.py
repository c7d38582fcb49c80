"""Pieces of a page or a figure. All text is escaped here."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

from h2synth.core.text import cell, printable
from h2synth.core.threads import caught_warnings

MOST_ROWS = 500


def tag(name: str, text: str, style: str = "") -> str:
    return f"<{name}{f' class={style!r}' if style else ''}>{escape(text)}</{name}>"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = ["".join(tag("th", title) for title in header)]
    lines += ["".join(tag("td", cell(value)) for value in row) for row in rows[:MOST_ROWS]]
    more = tag("p", f"... and {len(rows) - MOST_ROWS} more rows.", "note") if len(rows) > MOST_ROWS else ""
    return (
        '<div class="scroll"><table>'
        + "\n".join(f"<tr>{line}</tr>" for line in lines)
        + f"</table></div>{more}"
    )


def figure(
    caption: str,
    draw: Callable[[Any], Any],
    width: float = 5.6,
    height: float = 4.0,
    grid: tuple[int, ...] = (),
) -> str:
    from matplotlib.figure import Figure

    canvas, image = Figure((width, height), layout="constrained"), io.BytesIO()
    with caught_warnings():
        # A glyph that the font lacks is no reason to alarm anyone; the tables have the name.
        warnings.filterwarnings("ignore", "Glyph")
        draw(canvas.subplots(*grid))
        canvas.savefig(image, format="png", dpi=120, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}">{tag("figcaption", caption)}</figure>'


def as_axes(ax: Any, *grid: int) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(*grid, layout="constrained")[1]
    return ax


def as_label(name: str) -> str:
    """Keep a name from being read as mathematics, or from swamping the figure."""
    shown = printable(name if len(name) <= 30 else name[:29] + "\u2026").replace("$", r"\$")
    # A legend hides labels that start with an underscore.
    return f" {shown}" if shown.startswith("_") else shown
