"""Whether the weights are informative: they predict a target beyond what is matched on.

Then a recipient with a large weight gets the values of donors with small ones, and the weighted
mean is biased however well the auxiliaries balance. The test is DuMouchel and Duncan's (1983):
among respondents, regress the target on what is matched on, and on the weight too.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._engine.records import Run
from bknn_opt._prediction.class_slopes import centred_in_classes, summing
from bknn_opt._survey.predicted import outcomes
from bknn_opt._table.columns import MISSING, encode, group_rows

_SAMPLE = 5000  # at most so many respondents enter the regression
_ROWS_PER_SLOPE = 5
_SPARE_ROWS = 20
_MOST_OUTCOMES = 5
_MOST_STRATA = 20
_BEYOND_CHANCE = 4.0  # standard errors of the estimated shift


class Shift(NamedTuple):
    """The bias of the weighted mean, or of a level's share, in standard errors."""

    size: float
    beyond_chance: bool


def shift_by_weights(run: Run, t: int) -> Shift | None:
    """For target number t. None if the weights are matched on, or there is too little to go by."""
    survey = run.survey
    roles = survey.roles
    step = run.step
    if step.weights is None or step.weights in (*step.auxiliaries, *step.classes):
        return None
    entry = run.given[t]
    known = np.flatnonzero(roles.responds[:, t] & roles.complete)
    known = known[:: 1 + len(known) // _SAMPLE]
    matched = [each for each in survey.matching.variables if each.target in (None, t)]
    classes = group_rows(survey.values.table, step.classes, "classes", if_missing=MISSING)[0][known]
    strata = np.unique(roles.d[known])
    terms = len(strata) if len(strata) <= _MOST_STRATA else 3
    slopes = sum(each.width for each in matched) + terms
    if len(known) < _ROWS_PER_SLOPE * slopes + len(np.unique(classes)) + _SPARE_ROWS:
        return None
    if len(strata) < 2:
        return None

    by_class = summing(classes, classes.max() + 1)
    within_classes = partial(centred_in_classes, classes=classes, by_class=by_class)

    def of_weight(rows: np.ndarray) -> np.ndarray:
        """Regressors: a dummy for each weight if there are few, or else smooth functions of it."""
        w = roles.d[rows].clip(strata[0], strata[-1])
        if len(strata) <= _MOST_STRATA:
            return np.eye(terms)[strata.searchsorted(w)]
        w = w / np.median(strata)
        return np.column_stack([1 / w, np.log(w), np.log(w) ** 2])

    table = survey.values.for_prediction()
    y = outcomes(table, step.target[t], known, np.ones(len(known), np.bool_)).y[:, :_MOST_OUTCOMES]
    basis = survey.values.basis
    spread = y.std(axis=0)
    x = within_classes(encode(matched, known))
    x /= np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    regressands = within_classes(np.hstack([of_weight(known), y]))
    d = (roles.d * basis)[roles.asked[:, t]]
    shares = (roles.d * basis)[entry.rows] / d.sum()
    with single_threaded_blas():
        residuals = regressands - x @ np.linalg.lstsq(x, regressands, rcond=1e-6)[0]
        w, y = np.hsplit(residuals, [terms])
        # Directions of the weight that x already explains are left out.
        pseudo_inverse = np.linalg.pinv(w, rtol=1e-3)
        if np.abs(w).max() <= 1e-6:
            pseudo_inverse[:] = 0
        weight_difference = shares @ (of_weight(entry.donors) - of_weight(entry.rows))
        influence = weight_difference @ pseudo_inverse
        shift = influence @ y
        leverage = np.einsum("is,si->i", w, pseudo_inverse).clip(max=0.99)
        errors = (y - w @ (pseudo_inverse @ y)) / (1 - leverage)[:, None]
    noise = np.sqrt(np.einsum("i,il->l", influence**2, errors**2))
    size = np.abs(shift) / np.maximum(spread * np.sqrt((d**2).sum()) / d.sum(), 1e-300)
    worst = int(np.argmax(size))
    return Shift(float(size[worst]), bool(abs(shift[worst]) > _BEYOND_CHANCE * noise[worst]))
