"""Plots of a completed table: every imputed column, and the associations that were checked."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from bknn_opt._results.base import record_of
from bknn_opt._results.completion import Completion
from bknn_opt.report._canvas import GREY, RED, canvas, legend_below, plain, title
from bknn_opt.report._imputation_plots import distributions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = 12  # in one figure

CAPTIONS = {
    "associations": "For each imputed column, its strong association that fell most. The two "
    "marks should be close.",
}


def draw(done: Completion, with_distributions: bool) -> dict[str, Figure]:
    checks = done.checks.query("check == 'association'")
    plots = {"associations": _associations(checks)} if len(checks) else {}
    draws = record_of(done).chain.draws if with_distributions else ()
    parts = [(runs, entry.column) for runs in draws for entry in runs.given if len(entry.rows)]
    for page, start in enumerate(range(0, len(parts), _PANELS), 1):
        name = "distributions" if page == 1 else f"distributions {page}"
        plots[name] = distributions(parts[start : start + _PANELS])
    return plots


def _associations(checks: pd.DataFrame) -> Figure:
    checks = checks.assign(fall=checks["reference"].abs() - checks["value"].abs())
    shown = checks.nlargest(25, "fall")
    size = min(len(checks), 25)
    figure, (axes,) = canvas(1, 1, 1.5 + 0.28 * size)
    axes.hlines(range(size), shown["reference"], shown["value"], color=GREY, lw=1)
    axes.scatter(shown["reference"], range(size), color=GREY, label="Among the donors", zorder=3)
    axes.scatter(
        shown["value"],
        range(size),
        color=RED,
        marker="D",
        s=22,
        label="Among the imputed rows",
        zorder=3,
    )
    axes.set_yticks(
        range(size),
        [f"{plain(e.target, 18)} with {plain(e.subject, 18)}" for e in shown.itertuples()],
    )
    axes.set(
        xlabel="Rank correlation",
        ylim=(size - 0.5, -0.5),
        xlim=(-1.02 if shown[["value", "reference"]].min(axis=None) < 0 else 0, 1.02),
    )
    legend_below(figure, axes, 2)
    title(axes, "Strong associations")
    return figure
