"""Plots of a rounding study's table, for one target."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bknn_opt._wording import number
from bknn_opt.report._canvas import SERIES, canvas, plain, title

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
    return f"k = {row['k']}{size}"


def tradeoff(table: pd.DataFrame) -> Figure:
    figure, panels = canvas(2, 2, 2.6 + 0.62 * table["method"].nunique(), sharey=True)
    measures = {"imbalance": "Buys", "bias": "Costs", "variance": "Buys", "drift": "Costs"}
    for axes, (measure, side) in zip(panels, measures.items(), strict=True):
        _panel(axes, table, measure)
        name = _MEASURES[measure][0]
        title(axes, f"{side}: {name[0].lower()}{name[1:]}")
    name = plain(table["target"].iloc[0])
    figure.suptitle(f"What exact balance buys and costs for the total of {name}", weight="bold")
    return _with_legend(figure, panels[0])


def each_measure(table: pd.DataFrame) -> dict[str, Figure]:
    found = {}
    for measure, (name, _) in _MEASURES.items():
        figure, (axes,) = canvas(1, 1, 1.5 + 0.36 * table["method"].nunique())
        _panel(axes, table, measure)
        title(axes, name)
        found[measure] = _with_legend(figure, axes)
    return found


def _panel(axes: Any, table: pd.DataFrame, measure: str) -> None:
    methods = table["method"].unique().tolist()
    groups = [rows for _, rows in table.groupby(["k", "class_size"], sort=False, dropna=False)]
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


def _with_legend(figure: Figure, axes: Any) -> Figure:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
