"""Balanced kNN imputation as a scikit-learn transformer. It needs the `sklearn` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._complete import SWEEPS as _SWEEPS
from bknn_opt._complete import complete as _complete
from bknn_opt._compute.random import seed_from as _seed_from
from bknn_opt._step import Step as _Step
from bknn_opt._table.columns import Columns as _Columns
from bknn_opt._wording import listed as _listed
from bknn_opt.errors import InputError

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bknn_opt.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

__all__ = ["BalancedKNNImputer"]


class BalancedKNNImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each NaN with a value from a similar training row, a column at a time.

    It runs the chain of `bknn_opt.complete`: each column is predicted from the others, and no row
    needs to be complete. `transform` balances over the rows that it is given, so a row's donors
    depend on the others. The parameters are those of `bknn_opt.impute`, with `random_state` for
    `rng`. A few rows can seldom be balanced, so the default is to relax, with a warning; and the
    default selection is the cube, which suits repeated use.

    Attributes:
        training_: The rows seen in `fit`. Their observed values are the ones given out.
        donors_: Those of them that are complete.
        seed_: The seed of every `transform`, fixed in `fit`.
    """

    def __init__(
        self,
        *,
        k: int | str = _Step.k,
        max_k: int = _Step.max_k,
        on_infeasible: str = "relax",
        selection: str = "cube",
        tolerance: float = _Step.tolerance,
        random_state: Any = None,
    ) -> None:
        self.k = k
        self.max_k = max_k
        self.on_infeasible = on_infeasible
        self.selection = selection
        self.tolerance = tolerance
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> BalancedKNNImputer:
        """Keep the rows as donors. Their weights play no part in the method."""
        X = validate_data(self, X, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        _weights(sample_weight, len(X))
        if len(empty := self.get_feature_names_out()[np.isnan(X).all(axis=0)]):
            raise InputError(
                f"No row of X is complete, and none has {_listed(empty)}. Drop such columns."
            )
        self.training_, self.donors_ = X.copy(), X[~np.isnan(X).any(axis=1)]
        self.seed_ = _seed_from(self.random_state)
        return self

    def transform(self, X: Any, sample_weight: Any = None) -> Any:
        """A completed copy of X. `sample_weight` holds the design weights of its rows."""
        check_is_fitted(self)
        X = validate_data(
            self,
            X,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            reset=False,
            copy=True,
        )
        weights, rows = _weights(sample_weight, len(X)), np.flatnonzero(np.isnan(X).any(axis=1))
        if not len(rows):
            return X
        names, training = list(self.get_feature_names_out()), self.training_
        if np.array_equal(X, training, equal_nan=True):
            rows, training = np.arange(len(X)), training[:0]
        table = pd.DataFrame(np.vstack([X[rows], training]), columns=names, dtype=float)
        table.index = [*rows, *(f"training {number}" for number in range(len(training)))]
        # Feature names are text, so the numbers that name these columns cannot clash.
        weight, blank, trained = -1, -2, -3
        table[weight] = np.append(weights[rows], np.ones(len(training)))
        table[trained] = np.arange(len(table)) >= (len(rows) if len(training) else 0)
        table[blank] = np.where(
            table[names[0]].isna(), np.nan, 1.0
        )  # with one column, no predictor
        if len(training):  # its own gaps neither give nor receive
            table.attrs["skipped"] = dict.fromkeys(names, trained)
        options = {k: v for k, v in self.get_params().items() if k != "random_state"}
        gaps = np.isnan(X).sum(axis=0)
        steps = [
            _Step(
                names[s], [*names[:s], *names[s + 1 :]] or blank, distance="predictive", **options
            )
            for s in np.argsort(gaps, kind="stable")
            if gaps[s]
        ]
        rules = [f"donor.`{trained}`"] if len(training) else []
        sweeps = _SWEEPS if len(steps) > 1 else 1
        done = _complete(
            table, steps=steps, sweeps=sweeps, weights=weight, rules=rules, rng=self.seed_
        )
        X[rows] = done.data[names].to_numpy()[: len(rows)]
        return X

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit on X and complete it, with `sample_weight` as the recipients' design weights."""
        return self.fit(X, y, sample_weight).transform(X, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(n)
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != (n,):
        raise InputError(f"sample_weight has shape {weights.shape}, but X has {n:,} rows.")
    return _Columns(pd.DataFrame({"sample_weight": weights}), None).weights("sample_weight")
