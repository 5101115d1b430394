"""Balanced kNN imputation as a scikit-learn transformer. It needs the `sklearn` extra."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._chain.planning import SWEEPS as _SWEEPS
from bknn_opt._checks import OptionError as _OptionError
from bknn_opt._complete import complete as _complete
from bknn_opt._compute.random import seed_from as _seed_from
from bknn_opt._results.base import record_of as _record_of
from bknn_opt._results.base import warn as _warn
from bknn_opt._results.completion import apply_to as _apply_to
from bknn_opt._step import NO_COLUMN as _NO_COLUMN
from bknn_opt._step import OPTIONS as _OPTIONS
from bknn_opt._step import Step as _Step
from bknn_opt._table.columns import Columns as _Columns
from bknn_opt._table.frames import private_copy as _private_copy
from bknn_opt._wording import listed as _listed
from bknn_opt.errors import BknnWarning as _BknnWarning
from bknn_opt.errors import InputError

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bknn_opt.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

__all__ = ["BalancedKNNImputer"]

# Feature names are text, so the numbers that name these further columns cannot clash.
_WEIGHT = -1
_NO_PREDICTOR = -2  # a step needs an auxiliary, even if X has only one column
_DRAFT: dict[str, Any] = {"k": 5, "on_infeasible": "knn", "selection": "cube"}


class BalancedKNNImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each NaN with a value from a similar training row, a column at a time.

    `fit` runs `bknn_opt.complete`, and `transform` is `Completion.apply`. Each column is predicted
    from the others, and no row needs to be complete. `transform` balances over the rows that it is
    given, so a row's donors depend on the others. The parameters are those of `bknn_opt.impute`,
    with `random_state` for `rng`. A few rows can seldom be balanced, so the default is to relax,
    with a warning; and the default selection is the cube, which suits repeated use.

    A column of text is a category. A table that has one comes back as a pandas DataFrame, so that
    each column keeps its type; an array comes back as an array of objects.

    Attributes:
        categories_: For the place of each column of text, its levels in `fit`.
        training_: The rows seen in `fit`, with each level as its place in `categories_`. Their
            observed values are the ones given out.
        donors_: Those of them that are complete.
        seed_: The seed of the fits, and with the rows that it is given, of every `transform`.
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
        """Fit each column to the others, and keep the rows as donors. Weights play no part."""
        self._options()
        try:
            seed = _seed_from(self.random_state)
        except _OptionError as error:
            raise _OptionError("random_state", error.problem) from None
        frame = _with_text(X)
        categories = {} if frame is None else _categories(frame)
        X = self._numbers(X, categories, reset=True)
        _weights(sample_weight, len(X))
        if len(empty := self.get_feature_names_out()[np.isnan(X).all(axis=0)]):
            raise InputError(
                f"No row of X is complete, and none has {_listed(empty)}. Drop such columns."
            )
        self.training_ = X.copy()
        self.donors_ = X[~np.isnan(X).any(axis=1)]
        self.categories_ = categories
        self.seed_ = seed
        self._fit_chain()
        return self

    def transform(self, X: Any, sample_weight: Any = None) -> Any:
        """A completed copy of X. `sample_weight` holds the design weights of its rows."""
        check_is_fitted(self)
        if not self.categories_:
            return self._completed(self._numbers(X, {}, reset=False), {}, sample_weight)
        validate_data(self, X, reset=False, skip_check_array=True)
        frame = _as_frame(X)
        # A level that training lacks is never given out, but the row that has it keeps it.
        categories = {
            place: pd.Index([*known, *_levels(frame.iloc[:, place])], dtype=object).unique()
            for place, known in self.categories_.items()
        }
        numbers = self._completed(
            self._numbers(X, categories, reset=False), categories, sample_weight
        )
        for place in range(frame.shape[1]):
            column = frame.iloc[:, place]
            values = numbers[:, place]
            if place in categories:
                frame.isetitem(place, _decoded(column, values, categories[place]))
            elif column.isna().any():
                frame.isetitem(place, values)
        return frame if _is_table(X) else frame.to_numpy(object)

    def _options(self) -> dict[str, Any]:
        """Those of every step in `transform`, checked."""
        options = {name: value for name, value in self.get_params().items() if name in _OPTIONS}
        _Step(_NO_COLUMN, _NO_COLUMN, **options)
        return options

    def _numbers(self, X: Any, categories: dict[int, pd.Index], reset: bool) -> np.ndarray:
        """X as a new array of floats, with each level as its place among the `categories`."""
        frame = _as_frame(X) if categories else _with_text(X)
        if frame is not None:
            for place, name in enumerate(frame.columns):
                column = frame.iloc[:, place]
                if place in categories:
                    codes = categories[place].get_indexer(column.astype(object))
                    frame.isetitem(place, np.where(column.isna(), np.nan, codes))
                elif _is_text(column):
                    raise InputError(
                        f"Column {name!r} of X holds text, but held numbers in fit. Correct it."
                    )
                elif column.dtype.kind == "O":
                    frame.isetitem(place, _floats(column))
            X = frame
        kinds = [np.float64, np.float32]
        return validate_data(
            self, X, dtype=kinds, ensure_all_finite="allow-nan", reset=reset, copy=not reset
        )

    def _fit_chain(self) -> None:
        """Complete the training rows, with a step for every column, and keep what is fitted."""
        names = list(self.get_feature_names_out())
        missing = np.isnan(self.training_).sum(axis=0)
        steps = [
            _Step(names[s], [*names[:s], *names[s + 1 :]] or _NO_PREDICTOR, distance="predictive")
            for s in np.argsort(missing, kind="stable")
        ]
        table = self._table(self.training_, self.categories_, np.ones(len(self.training_)))
        table.index = [f"training {number}" for number in range(len(table))]
        # These draws only give the fits their predictors, so their balance is nobody's concern.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", _BknnWarning)
            done = _complete(
                table,
                steps=steps,
                sweeps=_sweeps_for(self.training_),
                weights=_WEIGHT,
                rng=self.seed_,
                **_DRAFT,
            )
        self._training = _record_of(done)
        self._training.fitted.fit_all()

    def _completed(
        self, X: np.ndarray, categories: dict[int, pd.Index], sample_weight: Any
    ) -> np.ndarray:
        weights = _weights(sample_weight, len(X))
        rows = np.flatnonzero(np.isnan(X).any(axis=1))
        if len(rows):
            table = self._table(X[rows], categories, weights[rows]).set_axis(rows)
            done = _apply_to(self._training, table, None, _sweeps_for(X), **self._options())
            _warn(done.warnings)
            places = pd.Index(self.get_feature_names_out()).get_indexer(done.ledger["column"])
            given = self.training_[done.ledger["donor_row"], places]
            X[rows[done.ledger["recipient_row"]], places] = given
        return X

    def _table(
        self, X: np.ndarray, categories: dict[int, pd.Index], weights: np.ndarray
    ) -> pd.DataFrame:
        names = list(self.get_feature_names_out())
        table = pd.DataFrame(X, columns=names, dtype=float)
        for place, levels in categories.items():  # as text, so that a warning can name a level
            labels = dict(enumerate(map(str, levels)))
            table[names[place]] = table[names[place]].map(labels).astype("category")
        table[_WEIGHT] = weights
        # Missing for each recipient, so that a warning says that its donor is a random one.
        table[_NO_PREDICTOR] = np.where(np.isnan(X[:, 0]), np.nan, 1.0)
        return table

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit on X and complete it, with `sample_weight` as the recipients' design weights."""
        return self.fit(X, y, sample_weight).transform(X, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _sweeps_for(X: np.ndarray) -> int:
    return _SWEEPS if np.isnan(X).any(axis=0).sum() > 1 else 1


def _is_table(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) or hasattr(X, "schema")


def _as_frame(X: Any) -> pd.DataFrame:
    if _is_table(X):
        return _private_copy(X)
    cells = np.array(X, dtype=object)
    if isinstance(X, np.ndarray) and X.dtype.kind == "U":
        cells[X == "nan"] = np.nan  # what NumPy makes of a NaN among text
    return pd.DataFrame(cells, dtype=object)


def _with_text(X: Any) -> pd.DataFrame | None:
    """X as a frame, if it has a column of text. All else is left to scikit-learn's checks."""
    if not _is_table(X):
        cells = X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object)
        if cells.ndim != 2 or cells.dtype.kind not in "OU":
            return None
    frame = _as_frame(X)
    return frame if any(_is_text(column) for _, column in frame.items()) else None


def _floats(column: pd.Series) -> np.ndarray:
    return column.astype(object).where(column.notna(), np.nan).to_numpy(float)


def _is_text(column: pd.Series) -> bool:
    """Digits in a string count as numbers, as they do throughout scikit-learn."""
    if column.dtype.kind not in "OU":
        return False
    try:
        _floats(column)
    except ValueError:
        return True
    except TypeError:  # such as the intervals of pandas.cut
        return isinstance(column.dtype, pd.CategoricalDtype)
    return False


def _categories(frame: pd.DataFrame) -> dict[int, pd.Index]:
    """Identifiers, and numbers that a few words spoil, are refused by name."""
    columns = _Columns(frame, None)
    return {
        place: pd.Index(columns.variable(name, "X").levels, dtype=object)
        for place, name in enumerate(frame.columns)
        if _is_text(frame.iloc[:, place])
    }


def _levels(column: pd.Series) -> pd.Index:
    return pd.Index(column.dropna().astype(object).unique(), dtype=object)


def _decoded(column: pd.Series, codes: np.ndarray, levels: pd.Index) -> pd.Series:
    """The completed column, in the type that it came in if that can hold the donors' levels."""
    values = pd.Series(levels[codes.astype(np.int64)], column.index, dtype=object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = _levels(values).difference(column.cat.categories, sort=False)
        return values.astype(column.cat.add_categories(new).dtype if len(new) else column.dtype)
    return values.astype(column.dtype) if column.dtype.kind in "OU" else values


def _weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(n)
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != (n,):
        raise InputError(f"sample_weight has shape {weights.shape}, but X has {n:,} rows.")
    return _Columns(pd.DataFrame({"sample_weight": weights}), None).weights("sample_weight")
