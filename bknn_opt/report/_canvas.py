"""The look that all plots share. Figures are made without pyplot, so no global state changes."""

from __future__ import annotations

import base64
import io
import warnings
from typing import TYPE_CHECKING, Any

from bknn_opt._wording import label_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREY = "#9AA0A6"
SERIES = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def canvas(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#E8EAED", linewidth=0.8)
        each.set_axisbelow(True)
    return figure, axes


def title(axes: Any, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=11)


def legend_below(figure: Figure, axes: Any, columns: int) -> None:
    """One legend for the whole figure, with the entries of `axes`."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def plain(label: Any, most: int = 36) -> str:
    """Users' text, shortened, and safe from being read as mathematics."""
    text = label_text(label)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def data_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The tables show names that the font lacks; the plot's boxes need no warning.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
