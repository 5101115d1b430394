"""Plots of a rounding study's table, for one target."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bknn_opt._wording import number
from bknn_opt.report._canvas import BLUE, GREY, RED, SERIES, canvas, legend_below, plain, title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = {
    "imbalance": ("Remaining imbalance", "Largest standardised gap in a class, mean"),
    "variance": ("Imputation variance", "Variance of the total ± 2 MC errors"),
    "rounding_share": ("The cube's rounding share", "Landing's share of the variance"),
    "bias": ("Bias against ψ", "Mean total less its expectation ± 2 MC errors"),
    "drift": ("Drift of donor frequencies", "Distance from ψ, net of noise, ± 2 MC errors"),
    "distance": ("Donor distance", "Mean distance, in standard deviations"),
    "seconds": ("Time", "Seconds a draw"),
}


def setting(row: pd.Series) -> str:
    size = "" if pd.isna(row["class_size"]) else f", classes of {row['class_size']} recipients"
    used = " to ".join(map(str, sorted({row["k_least"], row["k_most"]})))
    how = " (chosen automatically)" if isinstance(row["k"], str) else ""
    return f"k = {used}{how}{size}"


def _by_setting(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [rows for _, rows in table.groupby(["k", "class_size"], sort=False, dropna=False)]


def frontier(table: pd.DataFrame) -> Figure:
    """A panel for each setting. A category has no total, so its imbalance stands in."""
    measure = "variance" if table["variance"].notna().any() else "imbalance"
    groups = _by_setting(table)
    figure, panels = canvas(len(groups), 1, 1.2 + 3.6 * len(groups))
    for axes, rows in zip(panels, groups, strict=True):
        _points(axes, rows.dropna(subset=measure).sort_values(measure), measure)
        title(axes, setting(rows.iloc[0]))
        axes.set_ylabel(_MEASURES[measure][1])
    panels[-1].set_xlabel("Departure from ψ: donors changed from a draw that follows it")
    name = plain(table["target"].iloc[0])
    figure.suptitle(
        f"Ways to draw donors for {name}: lower and further left is better", weight="bold"
    )
    return figure


def _points(axes: Any, rows: pd.DataFrame, measure: str) -> None:
    from matplotlib.ticker import LogLocator

    values = rows[measure].to_numpy()
    errors = np.zeros(len(rows))
    if measure == "variance":
        errors = 2 * rows["variance_se"].fillna(0).to_numpy()
    if values.min() > 0:
        axes.set_yscale("log")
        axes.set_ylim(values.min() / 2, values.max() * 1.6)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_formatter("")
    else:
        axes.set_ylim(-0.05 * (values.max() or 1), 1.2 * (values.max() or 1))
    axes.yaxis.set_major_formatter(lambda value, _: number(round(value, 12)))
    shares = (rows["changed"] / rows["recipients"]).to_numpy()
    axes.set_xlim(np.array([-0.05, 1.35]) * (shares.max() or 0.1))
    axes.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
    last = {True: 0.0, False: 0.0}  # the height of the last label in each column of labels
    for method, share, value, error in zip(rows["method"], shares, values, errors, strict=True):
        follows = bool(share == 0)
        colour = BLUE if follows else RED
        axes.errorbar(share, value, error, fmt="o", color=colour, elinewidth=0.8)
        height = (axes.transScale + axes.transLimits).transform((0, value))[1]
        last[follows] = max(height, last[follows] + 0.06)
        axes.annotate(
            method,
            (share, value),
            (0.06 if follows else 0.82, last[follows]),
            textcoords="axes fraction",
            va="center",
            color=colour,
            arrowprops={
                "arrowstyle": "-",
                "color": GREY,
                "linewidth": 0.6,
                "linestyle": ":",
                "relpos": (0, 0.5),
            },
        )


def each_measure(table: pd.DataFrame) -> dict[str, Figure]:
    found = {}
    for measure, (name, _) in _MEASURES.items():
        figure, (axes,) = canvas(1, 1, 1.5 + 0.36 * table["method"].nunique())
        _panel(axes, table, measure)
        title(axes, name)
        found[measure] = figure
        legend_below(figure, axes, 3)
    return found


def _panel(axes: Any, table: pd.DataFrame, measure: str) -> None:
    methods = table["method"].unique().tolist()
    groups = _by_setting(table)
    for n, rows in enumerate(groups):
        places = np.arange(len(methods)) + 0.7 * ((n + 0.5) / len(groups) - 0.5)
        error = 2 * rows[f"{measure}_se"] if f"{measure}_se" in rows else None
        if measure == "drift":
            error = [rows["drift"] - rows["drift_low"], rows["drift_high"] - rows["drift"]]
        marker = "osD^"[n // len(SERIES) % 4]
        style = {"color": SERIES[n % len(SERIES)], "ms": 5, "label": setting(rows.iloc[0])}
        axes.errorbar(rows[measure], places, xerr=error, fmt=marker, **style)
    if measure == "seconds":
        axes.set_xscale("log")
    else:
        axes.axvline(0, color="black", linewidth=0.9)
        axes.locator_params(axis="x", nbins=4)
        axes.xaxis.set_major_formatter(lambda value, _: number(round(value, 12)))
    axes.set_yticks(range(len(methods)), methods)
    axes.set(ylim=(len(methods) - 0.5, -0.5), xlabel=_MEASURES[measure][1])
