"""The plot of one imputed column: against its best predictor, and by itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bknn_opt._wording import rounded
from bknn_opt.report._canvas import (
    GREY,
    RED,
    SERIES,
    canvas,
    legend_entries,
    name_points,
    number_axis,
    plain,
    title,
)
from bknn_opt.report._imputation_plots import distribution
from bknn_opt.report._review import Coded, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 2000  # of each kind, besides those that are named
_FEW_VALUES = 12  # a number with no more is spread out, as a level is
_BANDS = 5  # of a numeric predictor, for a category
_LEVELS = 10  # of a predictor, the commonest
_COLOURS = SERIES[:1] + SERIES[2:]  # without the orange of imputed values

CAPTION = (
    "Imputed values should lie among the observed ones that have the same predictor. The "
    "two distributions on the right may differ, if recipients are unlike respondents."
)


def draw(review: Review, named: Sequence[int]) -> Figure:
    """The `named` rows are ringed, with their ids beside them."""
    target = review.target
    predictor = review.predictor
    if target is None or predictor is None:
        figure, (alone,) = canvas(1, 1, 3.0)
    else:
        figure, (against, alone) = canvas(1, 2, 3.6, width_ratios=(2, 1))
        if target.levels is None:
            _scatter(against, review, predictor, target, np.array(named, np.int64))
        else:
            _shares(against, review, predictor, target)
        title(against, f"{plain(target.name, 24)} against {plain(predictor.name, 24)}")
    distribution(alone, review.runs, review.entry.column)
    by_label = legend_entries(figure)
    style: dict[str, Any] = {"ncols": 4, "frameon": False, "fontsize": 9}
    figure.legend(by_label.values(), by_label, loc="outside lower center", **style)
    return figure


def _scatter(axes: Any, review: Review, x: Coded, y: Coded, named: np.ndarray) -> None:
    rng = np.random.default_rng(0)
    # The respondents at the ends always show, since a wrong value would be there.
    ends = review.respondents[[f(y.values[review.respondents]) for f in (np.argmin, np.argmax)]]
    observed = np.union1d(rng.permutation(review.respondents)[:_POINTS], ends)
    receives = np.isin(named, review.entry.rows)
    observed = np.union1d(observed, named[~receives])
    imputed = np.union1d(rng.permutation(review.entry.rows)[:_POINTS], named[receives])
    rows = np.append(observed, imputed)
    points = np.column_stack([_place(axes, "x", x, rows, rng), _place(axes, "y", y, rows, rng)])
    own = points[len(observed) :]
    size = 16 if len(rows) < 600 else 8
    axes.scatter(*points[: len(observed)].T, color=GREY, s=size, lw=0, alpha=0.55, label="Observed")
    axes.scatter(*own.T, color=RED, s=size, lw=0, alpha=0.85, label="Imputed")
    marked = points[pd.Index(rows).get_indexer(named)]
    axes.scatter(*marked.T, facecolor="none", edgecolor="black", s=3 * size, lw=0.6)
    name_points(axes, marked, review.run.survey.names(named))


def _place(
    axes: Any, side: str, column: Coded, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Set up one axis for a column, and return the rows' places along it."""
    axis = getattr(axes, f"{side}axis")
    axis.set_label_text(plain(column.name))
    values = column.values[rows]
    distinct = np.unique(values[~np.isnan(values)])
    if column.levels is not None:
        slanted = {"rotation": 30, "ha": "right"} if len(distinct) > 4 else {}
        labels = [plain(column.levels[int(code)], 14) for code in distinct]
        axis.set_ticks(distinct, labels, fontsize=8 if len(distinct) < 20 else 5, **slanted)
    elif column.dates:
        axis.axis_date()
        axes.tick_params(side, labelsize=8, rotation=30 if side == "x" else 0)
    else:
        number_axis(axes, side, values)
    if len(distinct) > _FEW_VALUES and column.levels is None:
        return values
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    return values + step * rng.uniform(-0.25, 0.25, len(values))


def _shares(axes: Any, review: Review, x: Coded, y: Coded) -> None:
    """For each band of the predictor, a bar of the observed levels and one of the imputed."""
    assert y.levels is not None
    d = review.runs.d
    bands = x.bands(review.respondents, _BANDS)
    own = bands[review.entry.rows]
    counts = np.bincount(own[own >= 0])
    shown = np.sort(np.argsort(-counts, kind="stable")[: min(_LEVELS, np.count_nonzero(counts))])
    codes = np.nan_to_num(y.values).astype(int)
    commonest = np.argsort(-np.bincount(codes[review.respondents]), kind="stable")
    coloured = np.sort(commonest[: len(_COLOURS)])
    for shift, rows in ((-0.2, review.respondents), (0.2, review.entry.rows)):
        groups = [rows[bands[rows] == band] for band in shown]
        totals = np.array([np.bincount(codes[each], d[each], len(y.levels)) for each in groups])
        shares = totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)
        places = np.arange(len(shown)) + shift
        below = np.zeros(len(shown))
        for code, colour in zip(coloured, _COLOURS, strict=False):
            label = plain(y.levels[code], 22) + " "  # so that no level passes for "Observed"
            axes.bar(places, shares[:, code], 0.36, below, color=colour, label=label)
            below = below + shares[:, code]
        if len(y.levels) > len(coloured):
            axes.bar(places, 1 - below, 0.36, below, color="#DADCE0", label="Other levels")
        for place, each in zip(places, groups, strict=True):
            axes.text(place, 1.01, f"{len(each):,}", ha="center", fontsize=7)
    slanted = {"rotation": 20, "ha": "right"} if len(shown) > _BANDS else {}
    names = [_band_name(x, bands == band) for band in shown]
    axes.set_xticks(range(len(shown)), names, fontsize=8, **slanted)
    axes.set(ylabel="Share", ylim=(0, 1.08))
    axes.set_xlabel(f"{plain(x.name, 24)}: observed left, imputed right, with their numbers")


def _band_name(column: Coded, members: np.ndarray) -> str:
    values = column.values[members]
    if column.levels is not None:
        return plain(column.levels[int(values[0])], 16)
    ends = [values.min(), values.max()]
    if column.dates:
        return "\nto ".join(str(np.datetime64(int(day), "D")) for day in dict.fromkeys(ends))
    return " to ".join(dict.fromkeys(rounded(end, 4) for end in ends))
