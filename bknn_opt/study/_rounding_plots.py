"""Plots of a rounding study's table and frontier, for one target."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bknn_opt._wording import number, rounded
from bknn_opt.report._canvas import GREY, SERIES, canvas, legend_below, legend_entries, plain, title
from bknn_opt.study._rounding_advice import setting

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
_UPWARDS = {
    "squared_gap": "Rounding error in the auxiliaries\n(mean squared gap from ψ's totals)",
    "error": "Error in the target's total\n(variance + squared bias)",
    "imbalance": "Imbalance\n(mean largest standardised gap)",
}
_LINES: dict[str, dict[str, Any]] = {
    "proved": {"label": "frontier, proved to 1%", "color": "black", "linewidth": 1.8},
    "unproved": {"label": "frontier, best found", "color": GREY, "linewidth": 2.6},
    "follows": {
        "label": "the frontier's effect on the target",
        "color": "#5F6368",
        "linewidth": 0.9,
    },
}
_MARKERS = "osD*^v<>ph"
_COLOURS = SERIES[:-1]  # black is the frontier's
_NEXT_TO_ZERO = 1e-8  # as a share of the largest figure


def by_setting(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [rows for _, rows in table.groupby(["k", "class_size"], sort=False, dropna=False)]


def tradeoff(table: pd.DataFrame, frontier: pd.DataFrame) -> Figure:
    """A row of two panels for each setting: what the frontier minimises, and what that does to
    the total. A category has no total, so its imbalance stands in."""
    second = "error" if table["variance"].notna().any() else "imbalance"
    table = table.assign(error=table["variance"] + table["bias"] ** 2)
    # The error of a squared bias is taken as half its rise over two errors of the bias.
    of_bias = 2 * table["bias_se"] * (table["bias"].abs() + table["bias_se"])
    table["error_se"] = np.hypot(table["variance_se"], of_bias)
    frontier = frontier.assign(error=frontier["variance"] + frontier["bias"] ** 2)
    curves = {_key(rows): rows for rows in by_setting(frontier)}
    groups = by_setting(table)
    figure, panels = canvas(len(groups), 2, 1.9 + 3 * len(groups), sharex=True, sharey="col")
    for n, rows in enumerate(groups):
        curve = curves.get(_key(rows), frontier[:0])
        for axes, measure in zip(panels[2 * n : 2 * n + 2], ("squared_gap", second), strict=True):
            _curve(axes, curve, measure)
            _points(axes, rows, measure)
            axes.set_ylabel(_UPWARDS[measure])
        title(panels[2 * n], setting(rows.iloc[0]) + ("" if len(curve) else "; no frontier"))

    widest = np.nanmax([0.01, *table["departure_high"], *frontier["departure"]])
    # The frontier flattens out, and may do so far beyond any method.
    widest = min(widest, np.nanmax([0.1, *(2 * table["departure_high"])]))
    shown = frontier[frontier["departure"] <= widest]
    for axes, measure in zip(panels[-2:], ("squared_gap", second), strict=True):
        _scale(axes, table[measure].dropna().to_numpy(), shown[measure].to_numpy(float))
        axes.set_xlim(-0.05 * widest, 1.05 * widest)
        axes.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
        axes.set_xlabel("Departure from the donor probabilities ψ\n(share of recipients)")
    entries = legend_entries(figure)
    names = [*table["method"].unique(), *(line["label"] for line in _LINES.values())]
    labels = [name for name in names if name in entries]
    handles = [entries[name] for name in labels]
    note = {"title": "Bars are two Monte Carlo errors", "title_fontsize": 9, "frameon": False}
    figure.legend(handles, labels, loc="outside lower center", ncols=4, **note)
    name = plain(table["target"].iloc[0])
    figure.suptitle(
        f"Ways to draw donors for {name}: lower and further left is better", weight="bold"
    )
    return figure


def _key(rows: pd.DataFrame) -> str:
    return f"{rows['k'].iloc[0]} {rows['class_size'].iloc[0]}"


def _curve(axes: Any, curve: pd.DataFrame, measure: str) -> None:
    """Between two points lie the mixtures of their lotteries. These form a straight line, which a
    logarithmic scale bends. If the last is proved, more departure gains nothing."""
    if curve.empty:
        return
    ends = curve[["departure", measure]].to_numpy(float)
    minimised = curve["squared_gap"] + curve["price"].fillna(0) * curve["departure"]
    near = (curve["proved"] | (minimised <= 1.01 * curve["bound"])).tolist()
    if near[-1] or len(ends) == 1:
        ends = np.vstack([ends, [1, ends[-1, 1]]])
        near.append(near[-1])
    for n, proved in enumerate(np.logical_and(near[:-1], near[1:])):
        kind = ("proved" if proved else "unproved") if measure == "squared_gap" else "follows"
        axes.plot(*np.linspace(ends[n], ends[n + 1], 40).T, zorder=1.5, **_LINES[kind])


def _points(axes: Any, rows: pd.DataFrame, measure: str) -> None:
    # A method keeps its marker where there are no independent draws, as under a cap.
    first = 0 if "independent" in rows["method"].tolist() else 1
    for n, (_, row) in enumerate(rows.iterrows(), first):
        if pd.isna(row[measure]) or pd.isna(row["departure"]):
            continue
        x = row["departure"]
        axes.errorbar(
            x,
            row[measure],
            2 * row.get(f"{measure}_se", 0),
            [[x - row["departure_low"]], [row["departure_high"] - x]],
            fmt=_MARKERS[n % len(_MARKERS)],
            color=_COLOURS[n % len(_COLOURS)],
            markerfacecolor="none",  # so that methods with the same figures all show
            markeredgewidth=1.5,
            markersize=8,
            elinewidth=0.8,
            label=row["method"],
        )


def _scale(axes: Any, methods: np.ndarray, frontier: np.ndarray) -> None:
    """Logarithmic, with a linear stretch at the foot if some figure is next to zero."""
    from matplotlib.ticker import LogLocator

    values = np.append(methods, frontier)
    top = values.max()
    floor = methods[methods > _NEXT_TO_ZERO * top].min(initial=top) / 30
    if top == 0:
        axes.set_ylim(-0.05, 1)
    elif values.min() > floor:
        axes.set_yscale("log")
        axes.set_ylim(values.min() / 1.6, top * 1.6)
        axes.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if top < 300 * values.min() else (1,))
        )
        axes.yaxis.set_minor_formatter("")
    else:
        linear = 10 ** np.ceil(np.log10(floor))
        axes.set_yscale("symlog", linthresh=linear, linscale=0.7)
        axes.set_ylim(-0.25 * linear, top * 2)
    axes.yaxis.set_major_formatter(lambda value, _: rounded(value, 6))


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
    groups = by_setting(table)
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
