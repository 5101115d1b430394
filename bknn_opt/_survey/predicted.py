"""Predictive distance: each target's prediction, as variables to match and to balance on."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.parallel import on_threads, single_threaded_blas
from bknn_opt._compute.random import substream
from bknn_opt._faults import for_each
from bknn_opt._prediction.features import Features, Matrix
from bknn_opt._prediction.fits import cross_fitted
from bknn_opt._prediction.gaps import fill_gaps
from bknn_opt._step import Step
from bknn_opt._survey.reading import Reading
from bknn_opt._table.columns import (
    MISSING,
    Columns,
    Variable,
    as_days,
    as_levels,
    as_numbers,
    group_rows,
)
from bknn_opt._wording import label_text

_MOST_BALANCED = 8  # levels of a category, the commonest
_MOST_DIMENSIONS = 5  # in which a category's predictions are matched
_MOST_CLASSES = 100  # levels of a class column that serves as a predictor too
_CLASSIFIER_LEVELS = 50


class Predicted(NamedTuple):
    distance: list[Variable]
    balanced: list[Variable]
    steady: list[Variable]  # the target's own values, whose totals a draw keeps as under ψ


def add_features(features: Features, columns: Columns, step: Step) -> list[Hashable]:
    """Encode the step's predictors, unless they are already, and name them."""

    def add(variable: Variable) -> None:
        values = np.where(columns.scope, variable.values, np.nan)
        if variable.name == step.weights:
            # Where units are sampled by size, the size is proportional to 1/w.
            values = 1 / np.where(values > 0, values, np.nan)
        features.add(variable.name, values, variable.levels is not None)

    new = [name for name in step.auxiliaries if name not in features]
    on_threads(add, for_each(lambda name: columns.variable(name, "auxiliaries"), new))
    # The pooled fit gives each class its own level.
    names = list(step.auxiliaries)
    for name in step.classes:
        if name not in features:
            codes, levels = as_levels(columns.get(name, "classes"), columns.scope)
            if 1 < len(levels) <= _MOST_CLASSES:
                features.add(name, np.where(codes < 0, np.nan, codes), True)
        names += [name] * (name in features and name not in (*names, *step.target))
    return names


def predictors_of(
    features: Features, names: Sequence[Hashable], step: Step, t: int, reading: Reading, seed: int
) -> tuple[Matrix, np.ndarray]:
    """The predictors of target number t, with their missing cells filled; and the recipients that
    have none of them."""
    # Several targets share a donor, so each may predict the others.
    names = [name for name in names if name != step.target[t]]
    matrix = features.matrix(names, reading.asked[:, t])
    receives = reading.lacks[matrix.rows, t]
    # Every row has a weight, so beside other predictors it does not count as known.
    telling = np.array([name != step.weights or len(names) == 1 for name in names], np.bool_)
    unknown = matrix.rows[matrix.gaps[telling].all(axis=0) & receives]
    rng = np.random.default_rng(substream(seed, "gaps", t))
    with single_threaded_blas():
        return fill_gaps(matrix, receives, rng), unknown


def predict(columns: Columns, step: Step, t: int, matrix: Matrix, lacks: np.ndarray) -> Predicted:
    """For target number t. `matrix` is complete, and covers the rows where it is asked."""
    target, rows, receives = step.target[t], matrix.rows, lacks[matrix.rows]
    y, levels, centre, sd = outcomes(columns, target, rows, ~receives)
    estimator = None if isinstance(step.distance, str) else step.distance
    if hasattr(estimator, "predict_proba") and len(np.unique(y[~receives, 0])) > _CLASSIFIER_LEVELS:
        raise OptionError("distance", f"is a classifier, but {target!r} holds amounts.")
    codes, labels = group_rows(columns, step.classes, "classes", gaps=MISSING)
    classes = codes[rows] if len(labels) > 1 else None
    with single_threaded_blas():
        predictions = _checked(matrix, y, ~receives, estimator, classes, target)
        points = predictions
        if len(levels) > 1:
            axes = np.linalg.eigh(np.cov(predictions.T))[1][:, ::-1]
            points = np.einsum(
                "il,la->ia", predictions, axes[:, : min(len(levels) - 1, _MOST_DIMENSIONS)]
            )

    def spread(name: Hashable, values: np.ndarray) -> Variable:
        full = np.full(len(lacks), values[0])
        full[rows] = values
        return Variable(name, full, target=t)

    name, shown = f"predicted {label_text(target)}", range(min(len(levels), _MOST_BALANCED))
    names = [name if levels[s] is None else f"{name}={label_text(levels[s])}" for s in shown]
    return Predicted(
        [spread((name, axis), values) for axis, values in enumerate(points.T)],
        [spread(names[s], centre + sd * predictions[:, s]) for s in shown],
        [spread(names[s], y[:, s]) for s in shown],
    )


def outcomes(
    columns: Columns, target: Hashable, rows: np.ndarray, responds: np.ndarray
) -> tuple[np.ndarray, list[Any], float, float]:
    """The target standardised, or a 0/1 column for each level; the levels; the mean and the sd."""
    series = columns.get(target, "target")
    values = as_numbers(series)
    if (values := as_days(series) if values is None else values) is not None:
        values = values[rows]
        centre, sd = values[responds].mean(), values[responds].std() or 1.0
        return np.where(responds, (values - centre) / sd, 0.0)[:, None], [None], centre, sd
    codes, levels = as_levels(series, columns.scope)
    counts = np.bincount(codes[rows[responds]], minlength=len(levels))
    commonest = np.argsort(-counts, kind="stable")[: _MOST_CLASSES if len(levels) > 2 else 1]
    return (codes[rows, None] == commonest) * 1.0, [levels[code] for code in commonest], 0.0, 1.0


def _checked(
    matrix: Matrix,
    y: np.ndarray,
    responds: np.ndarray,
    estimator: Any,
    classes: np.ndarray | None,
    target: Hashable,
) -> np.ndarray:
    try:
        predictions = np.asarray(cross_fitted(matrix, y, responds, estimator, classes), dtype=float)
    except (ValueError, TypeError) as error:
        if estimator is None:
            raise
        raise OptionError("distance", f"could not predict {target!r}: {error}") from error
    if predictions.shape != y.shape or not np.isfinite(predictions).all():
        raise OptionError("distance", f"must predict {target!r} by one finite number for each row.")
    return predictions
