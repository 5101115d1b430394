"""Balanced kNN imputation as a scikit-learn transformer. It needs the `sklearn` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._api import impute as _impute
from bknn_opt._compute.random import seed_from as _seed_from
from bknn_opt._step import Step as _Step
from bknn_opt._table.columns import Columns as _Columns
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
    """Fill the NaNs of each row from one complete training row.

    `transform` balances over the rows that it is given, so a row's donor depends on the others.
    Every column is an auxiliary for the rest. The parameters are those of `bknn_opt.impute`, with
    `random_state` for `rng`. A few rows can seldom be balanced, so the default is to relax, with
    a warning; and the default selection is the cube, which suits repeated use.

    Attributes:
        donors_: The complete rows seen in `fit`.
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
        """Keep the complete rows as donors. Their weights play no part in the method."""
        X = validate_data(self, X, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        _weights(sample_weight, len(X))
        self.donors_ = X[~np.isnan(X).any(axis=1)]
        if not len(self.donors_):
            raise InputError("No row of X is complete, so there is no donor. Drop sparse columns.")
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
        names = list(self.get_feature_names_out())
        table = pd.DataFrame(np.vstack([X[rows], self.donors_]), columns=names, dtype=float)
        table.index = [*rows, *(f"donor {number}" for number in range(len(self.donors_)))]
        weight, constant = 0, 1  # feature names are text, so these cannot clash
        table[weight], table[constant] = np.append(weights[rows], np.ones(len(self.donors_))), 1.0
        table.loc[rows, constant] = np.nan  # with one column, a recipient has nothing to match on
        result = _impute(
            table,
            names,
            names if len(names) > 1 else constant,
            weights=weight,
            k=self.k,
            max_k=self.max_k,
            on_infeasible=self.on_infeasible,
            selection=self.selection,
            tolerance=self.tolerance,
            rng=self.seed_,
        )
        X[rows] = result.data[names].to_numpy()[: len(rows)]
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
