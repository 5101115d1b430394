"""Predictive distance: each target's prediction, as variables to match and to balance on."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.parallel import on_threads, single_threaded_blas
from bknn_opt._faults import for_each
from bknn_opt._prediction.features import Dummies, Encoding, Features, Matrix
from bknn_opt._prediction.fits import Predictor, cross_fit
from bknn_opt._prediction.missing import NormalModel
from bknn_opt._step import Step
from bknn_opt._survey.fixed_units import fixed_target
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


@dataclass(frozen=True)
class _UnitSize:
    """The name of a predictor that is no column."""

    within: tuple[Hashable, ...]


class Predicted(NamedTuple):
    distance: list[Variable]
    balanced: list[Variable]
    outcomes: list[Variable]  # the target's own values, whose totals a draw keeps as under ψ


class Outcomes(NamedTuple):
    """A target as numbers to predict."""

    y: np.ndarray  # (n, outcomes) standardised, or 0/1 for each of the commonest levels
    levels: list[Any]  # [None] for a number
    centre: float = 0.0
    sd: float = 1.0


@dataclass(frozen=True)
class Fit:
    """The prediction of one target, with all that it takes to predict other rows alike."""

    variables: Predicted  # at the rows that it was fitted on
    predictors: tuple[Hashable, ...]
    encodings: dict[Hashable, Encoding]
    missing: NormalModel | None  # None until some predictor is missing
    predictor: Predictor
    classes: list[Any]  # their labels, by the predictor's codes
    centre: float
    sd: float
    axes: np.ndarray  # (outcomes, dimensions) along which predictions are matched

    def with_new_rows(
        self, table: Columns, step: Step, matrix: Matrix, receives: np.ndarray, seed: int
    ) -> Predicted:
        """`variables` for a table that has new rows in front. `matrix` holds those to predict."""
        assert self.missing is not None
        codes, labels = group_rows(table, step.classes, "classes", if_missing=MISSING)
        known = {label: code for code, label in enumerate(self.classes)}
        classes = np.array([known.get(label, -1) for label in labels])[codes[matrix.rows]]
        with single_threaded_blas():
            x = self.missing.fill(matrix, receives[matrix.rows], np.random.default_rng(seed)).x
            predictions = self.predictor(x, classes)

        def extended(variables: list[Variable], new: np.ndarray) -> list[Variable]:
            found = []
            for variable, values in zip(variables, new.T, strict=False):
                front = np.full(len(receives) - len(variable.values), variable.values[0])
                front[matrix.rows] = values
                found.append(replace(variable, values=np.append(front, variable.values)))
            return found

        return Predicted(
            extended(self.variables.distance, np.einsum("il,la->ia", predictions, self.axes)),
            extended(self.variables.balanced, self.centre + self.sd * predictions),
            extended(self.variables.outcomes, np.zeros(predictions.shape)),
        )


def add_features(features: Features, table: Columns, step: Step) -> list[Hashable]:
    """Encode the step's predictors, unless they are already, and name them."""

    def add(variable: Variable) -> None:
        features.add(variable.name, variable.values, variable.levels)

    names = [name for name in step.auxiliaries if name not in table.groups.labels]
    new = [name for name in names if name not in features]
    on_threads(add, for_each(lambda name: as_predictor(features, table, name, step.weights), new))
    # The pooled fit gives each class its own level.
    for name in step.classes:
        if name not in features and name in features.encodings:
            add(as_predictor(features, table, name, step.weights))
        elif name not in features:
            category = _as_category(table, name)
            if 1 < category.width <= _MOST_CLASSES:
                add(category)
        if name in features and name not in (*names, *step.target):
            names.append(name)
    if fixed := fixed_target(table, step):
        # A household's size, for one, follows from how many rows it has.
        assert table.grouping is not None
        names.append(size := _UnitSize(fixed.within))
        if size not in features:
            codes = table.grouping.units(fixed.within)
            features.add(size, np.bincount(codes)[codes] * 1.0)
    return names


def as_predictor(
    features: Features, table: Columns, name: Hashable, weights: Hashable | None = None
) -> Variable:
    """A column in the form that the features take it: as a category, if they have before."""
    if isinstance(features.encodings.get(name), Dummies):
        return _as_category(table, name)
    variable = table.variable(name, "auxiliaries")
    values = np.where(table.scope, variable.values, np.nan)
    if name == weights:
        # Where units are sampled by size, the size is proportional to 1/w.
        values = 1 / np.where(values > 0, values, np.nan)
    return replace(variable, values=values)


def _as_category(table: Columns, name: Hashable) -> Variable:
    codes, levels = as_levels(table.get(name, "classes"), table.scope)
    return Variable(name, np.where(codes < 0, np.nan, codes), tuple(levels))


def fit_target(
    table: Columns,
    step: Step,
    t: int,
    matrix: Matrix,
    lacks: np.ndarray,
    *,
    predictors: Sequence[Hashable],
    encodings: dict[Hashable, Encoding],
    missing: NormalModel | None,
) -> Fit:
    """For target number t. `matrix` is complete, and covers the rows where it is asked."""
    target = step.target[t]
    rows = matrix.rows
    responds = ~lacks[rows]
    y, levels, centre, sd = outcomes(table, target, rows, responds)
    codes, labels = group_rows(table, step.classes, "classes", if_missing=MISSING)
    classes = codes[rows] if len(labels) > 1 else None
    with single_threaded_blas():
        predictions, predictor = _checked_fit(matrix, y, responds, step, classes, target)
        axes = np.ones((1, 1))
        if len(levels) > 1:
            axes = np.linalg.eigh(np.cov(predictions.T))[1][:, ::-1]
            axes = axes[:, : min(len(levels) - 1, _MOST_DIMENSIONS)]
        points = np.einsum("il,la->ia", predictions, axes)

    def in_all_rows(name: Hashable, values: np.ndarray) -> Variable:
        full = np.full(len(lacks), values[0])
        full[rows] = values
        return Variable(name, full, target=t)

    name = f"predicted {label_text(target)}"
    names = [name if each is None else f"{name}={label_text(each)}" for each in levels]
    shown = range(min(len(levels), _MOST_BALANCED))
    variables = Predicted(
        [in_all_rows((name, axis), values) for axis, values in enumerate(points.T)],
        [in_all_rows(names[s], centre + sd * predictions[:, s]) for s in shown],
        [in_all_rows(names[s], y[:, s]) for s in shown],
    )
    return Fit(
        variables, tuple(predictors), encodings, missing, predictor, labels, centre, sd, axes
    )


def outcomes(table: Columns, target: Hashable, rows: np.ndarray, responds: np.ndarray) -> Outcomes:
    """At the `rows`, of which a mask says which respond."""
    series = table.get(target, "target")
    values = as_numbers(series)
    if values is None:
        values = as_days(series)
    if values is not None:
        values = values[rows]
        centre = values[responds].mean()
        sd = values[responds].std() or 1.0
        return Outcomes(
            np.where(responds, (values - centre) / sd, 0.0)[:, None], [None], centre, sd
        )
    codes, levels = as_levels(series, table.scope)
    counts = np.bincount(codes[rows[responds]], minlength=len(levels))
    commonest = np.argsort(-counts, kind="stable")[: _MOST_CLASSES if len(levels) > 2 else 1]
    return Outcomes((codes[rows, None] == commonest) * 1.0, [levels[code] for code in commonest])


def _checked_fit(
    matrix: Matrix,
    y: np.ndarray,
    responds: np.ndarray,
    step: Step,
    classes: np.ndarray | None,
    target: Hashable,
) -> tuple[np.ndarray, Predictor]:
    """The user's own estimator may fail in any way."""
    estimator = None if isinstance(step.distance, str) else step.distance
    if hasattr(estimator, "predict_proba") and len(np.unique(y[responds, 0])) > _CLASSIFIER_LEVELS:
        raise OptionError("distance", f"is a classifier, but {target!r} holds amounts.")
    try:
        predictions, predictor = cross_fit(matrix, y, responds, estimator, classes)
        predictions = np.asarray(predictions, dtype=float)
    except (ValueError, TypeError) as error:
        if estimator is None:
            raise
        raise OptionError("distance", f"could not predict {target!r}: {error}") from error
    if predictions.shape != y.shape or not np.isfinite(predictions).all():
        raise OptionError("distance", f"must predict {target!r} by one finite number for each row.")
    return predictions, predictor
