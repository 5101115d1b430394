"""Plots of an imputation."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bknn_opt._engine.records import Runs
from bknn_opt._results.base import record_of
from bknn_opt._results.imputation import Imputation
from bknn_opt._table.columns import as_levels
from bknn_opt._wording import rounded
from bknn_opt.report._canvas import BLUE, GREY, RED, canvas, legend_below, plain, title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VARIABLES = 20
_TARGETS = 6
_LEVELS = 12

CAPTIONS = {
    "balance": "How far the donors' totals are from the recipients' own. Each mark is a class.",
    "donors": "How often the donors were used, and how far each is from its recipient.",
}


def draw(result: Imputation, with_distributions: bool) -> dict[str, Figure]:
    if not len(result.donors):
        return {}
    found = {"balance": _balance(result)} if len(result.balance) else {}
    if with_distributions:
        runs = Runs((record_of(result),))
        parts = [(runs, each.column) for each in runs.given if len(each.rows)]
        found["distributions"] = distributions(parts[:_TARGETS])
    return found | {"donors": _donors(result)}


def _balance(result: Imputation) -> Figure:
    survey = record_of(result).survey
    achieved = (np.sign(result.balance["gap"]) * result.balance["std_gap"]).to_numpy()
    achieved = achieved.reshape(-1, len(survey.balancing.columns))
    cells = [(each.cells, each.psi) for each in record_of(result).records]
    shown = np.sort(np.argsort(-np.abs(achieved).max(axis=0), kind="stable")[:_VARIABLES])
    figure, (axes,) = canvas(1, 1, 1.6 + 0.36 * len(shown))
    for gaps, shift, label, style in (
        ([c.gap(c.psi0()) for c, _ in cells], -0.22, "Plain kNN, expected", (GREY, "s")),
        ([c.gap(psi) for c, psi in cells], 0, "Balanced, expected", (BLUE, "o")),
        (achieved, 0.22, "This draw", (RED, "D")),
    ):
        x = np.asarray(gaps)[:, shown]
        y = np.broadcast_to(np.arange(len(shown)) + shift, x.shape)
        axes.scatter(x, y, label=label, color=style[0], marker=style[1], s=22, lw=0, zorder=3)
    axes.axvline(0, color="black", linewidth=1)
    axes.set_yticks(range(len(shown)), [plain(survey.balancing.name(c)) for c in shown])
    axes.set(ylim=(len(shown) - 0.5, -0.5), xlabel="Standardised gap")
    axes.xaxis.set_major_formatter(lambda value, _: rounded(round(value, 9)))
    legend_below(figure, axes, 3)
    title(axes, "Balance")
    return figure


def distributions(parts: Sequence[tuple[Runs, Hashable]]) -> Figure:
    """A panel for each step and target."""
    columns = min(len(parts), 3)
    rows = math.ceil(len(parts) / columns)
    figure, panels = canvas(rows, columns, 0.4 + (2.9 if rows == 1 else 2.3) * rows)
    for axes, part in zip(panels, parts, strict=False):
        distribution(axes, *part)
    legend_below(figure, panels[0], 2)
    for axes in panels[len(parts) :]:
        axes.remove()
    return figure


def distribution(axes: Any, runs: Runs, target: Hashable) -> None:
    """The weighted distributions of the observed and of the imputed values."""
    roles = runs.first.survey.roles
    numeric = roles.values.numeric
    place = runs.first.step.target.index(target)
    series = roles.values.table.get(target, "target")
    observed = np.flatnonzero(roles.responds[:, place])
    entry = runs.given[place]
    # A copied value is read in its donor's row, and a computed one in its recipient's.
    imputed = entry.donors if entry.values is None else entry.rows
    groups = (
        ("Observed", GREY, observed, roles.d[observed]),
        ("Imputed", RED, imputed, runs.d[entry.rows]),
    )
    if target in numeric or series.dtype.kind == "M":
        values = numeric.get(target, series.array)
        shares = np.linspace(0, 1, 401)
        if entry.values is not None:
            values = values.copy()
            values[entry.rows] = entry.values
        for label, colour, rows, weights in groups:
            order = values[rows].argsort()
            below = weights[order].cumsum() / weights.sum()
            places = np.minimum(below.searchsorted(shares), len(rows) - 1)
            axes.step(values[rows[order[places]]], shares, color=colour, label=label, lw=2)
        if target in numeric and 0 < values[observed].min() < values[observed].max() / 100:
            axes.set_xscale("log")
            axes.tick_params("x", labelsize=8, rotation=30)
        elif target in numeric:
            axes.locator_params(axis="x", nbins=3)
        else:
            axes.tick_params("x", labelsize=8, rotation=30)
        if target in numeric:
            axes.xaxis.set_major_formatter(lambda value, _: rounded(value, 6))
        axes.set(ylabel="Share at or below")
    else:
        codes, levels = as_levels(series, roles.scope)
        shown = np.sort(np.argsort(-np.bincount(codes[observed]), kind="stable")[:_LEVELS])
        for shift, (label, colour, rows, weights) in zip((-0.2, 0.2), groups, strict=True):
            shares = np.bincount(codes[rows], weights, len(levels))[shown] / weights.sum()
            axes.barh(np.arange(len(shown)) + shift, shares, 0.4, color=colour, label=label)
        axes.set_yticks(range(len(shown)), [plain(levels[code], 18) for code in shown])
        axes.set(xlabel="Share", ylim=(len(shown) - 0.5, -0.5))
    title(axes, f"{plain(target, 20)}, {len(entry.rows):,} imputed")


def _donors(result: Imputation) -> Figure:
    figure, (use, distance) = canvas(1, 2, 3.2)
    times = result.donors["donor_row"].value_counts().value_counts()
    use.bar(times.index, times, color=BLUE)
    use.set(xlabel="Recipients served", ylabel="Donors", xlim=(0.3, times.index.max() + 0.7))
    use.locator_params(integer=True, min_n_ticks=1)
    title(use, "Donor use")
    distances = result.donors["distance"].dropna().to_numpy()
    distance.hist(distances, bins=30, range=(0, distances.max(initial=0) or 1), color=BLUE)
    distance.set(xlabel="Distance, in standard deviations", ylabel="Recipients")
    distance.locator_params(axis="y", integer=True)
    title(distance, "Distance to the donor")
    return figure
