"""The look that all plots share. Figures are made without pyplot, so no global state changes."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bknn_opt._wording import label_text, rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREY = "#9AA0A6"
SERIES = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_BEHIND_A_NAME = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
_DWARFS = 10  # times the median size
_FEW_SIZES = 12
_AS_ZERO = 1e-12  # of the largest size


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


def legend_entries(figure: Figure) -> dict[str, Any]:
    """A handle for each label in any of the figure's axes."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    return entries


def number_axis(axes: Any, side: str, values: np.ndarray) -> None:
    """Plain figures on the "x" or "y" axis, and a log scale if a few values dwarf the others."""
    from matplotlib.ticker import MaxNLocator

    axis = getattr(axes, f"{side}axis")
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes > _AS_ZERO * sizes.max(initial=0)]
    set_scale = getattr(axes, f"set_{side}scale")
    if len(np.unique(sizes)) <= _FEW_SIZES or sizes.max() < _DWARFS * np.median(sizes):
        axis.set_major_locator(MaxNLocator(5, integer=bool((sizes % 1 == 0).all())))
    elif np.nanmin(values) >= sizes.min():
        set_scale("log")
    else:  # the scale is linear around zero
        set_scale("symlog", linthresh=10 ** np.ceil(np.log10(np.quantile(sizes, 0.02))))
    axis.set_major_formatter(lambda value, _: rounded(value, 6))
    axis.set_minor_formatter("")


def name_points(axes: Any, points: np.ndarray, names: Sequence[Any] | Any) -> None:
    """Write each name beside its point, except where it would overprint an earlier one."""
    axes.autoscale_view()
    places = (axes.transScale + axes.transLimits).transform(points)
    taken = np.zeros((0, 2))
    for point, place, name in zip(points, places, names, strict=True):
        text = plain(name, 16)
        apart = np.array([0.02 + 0.015 * len(text), 0.06])
        if np.isfinite(place).all() and (np.abs(taken - place) > apart).any(axis=1).all():
            leftwards = place[0] > 0.2
            offset = {"xytext": (-5 if leftwards else 5, 2), "textcoords": "offset points"}
            side = "right" if leftwards else "left"
            axes.annotate(text, point, fontsize=8, ha=side, bbox=_BEHIND_A_NAME, **offset)
            taken = np.vstack([taken, place])


def plain(label: Any, most: int = 36) -> str:
    """Users' text, shortened, and safe from being read as mathematics."""
    text = label_text(label)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def data_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The tables show names that the font lacks; the plot's boxes need no warning.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
