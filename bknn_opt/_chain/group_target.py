"""One target of a step in a table with groups: its known values, and what they suggest."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._grouping.predictors import Likeness, Members, suggest
from bknn_opt._prediction.features import Curve, Dummies, Encoding, Features
from bknn_opt._survey.matching import FromGroup
from bknn_opt._survey.predicted import as_predictor
from bknn_opt._table.columns import Columns, Variable
from bknn_opt._table.grouping import Grouping
from bknn_opt._table.ledger import Entry
from bknn_opt._wording import label_text

_SAMPLE = 30_000  # rows in the fit on the other predictors
_FEWEST = 10  # known values, for a group to tell anything


@dataclass(frozen=True)
class _Suggested:
    """The name of a predictor that is no column."""

    target: Hashable
    form: int


class GroupTarget:
    def __init__(
        self,
        name: Hashable,
        grouping: Grouping,
        known: np.ndarray,
        encoding: Encoding,
        values: np.ndarray,
        explained: np.ndarray,
        likeness: Likeness,
    ) -> None:
        self._name = name
        self._grouping = grouping
        self._known = known
        self._encoding = encoding
        self._values = values  # (N, features) the target, encoded
        self._explained = explained  # the same, as the row's other columns predict it
        self._likeness = likeness
        self._any_drawn = False

    @classmethod
    def of(
        cls,
        table: Columns,
        name: Hashable,
        grouping: Grouping,
        known: np.ndarray,
        features: Features,
        predictors: Sequence[Hashable],
        rng: np.random.Generator,
    ) -> GroupTarget | None:
        """None if members are no more alike than the `predictors` explain."""
        rows = np.flatnonzero(known)
        if len(rows) < _FEWEST:
            return None
        variable = as_predictor(features, table.within(known), name)
        sample = rng.permutation(rows) if len(rows) <= _SAMPLE else rng.choice(rows, _SAMPLE)
        encoding: Encoding
        if variable.levels is None:
            encoding = Curve.fit(variable.values[sample])
        else:
            encoding = Dummies.fit(variable.values[sample], variable.levels)
        values = np.ascontiguousarray(encoding.encode(variable.values).T, np.float32)
        values[~known] = 0
        explained = _explained(values, known, features, predictors)
        likeness = Likeness.of(Members(grouping, known), values - explained, rng)
        if not likeness:
            return None
        return cls(name, grouping, known.copy(), encoding, values, explained, likeness)

    def learn(self, entry: Entry, stands_for: np.ndarray | None) -> None:
        """Take in the cells that a round has filled."""
        if entry.values is not None and isinstance(self._encoding, Curve):
            self._values[entry.rows] = self._encoding.encode(entry.values).T
        else:
            donors = entry.donors if stands_for is None else stands_for[entry.donors]
            self._values[entry.rows] = self._values[donors]
        self._known[entry.rows if stands_for is None else stands_for[entry.rows]] = True
        self._any_drawn = True

    def from_group(
        self,
        t: int,
        rows: np.ndarray,
        stands_for: np.ndarray | None,
        past_only: bool,
        rng: np.random.Generator,
    ) -> FromGroup | None:
        """For target number t, at the recipients and respondents `rows`.

        With units, `stands_for` (N,) is the one of those rows that stands for each row's unit.
        """
        # A level's indicator says exactly what the other members are. An amount is compared
        # both as it is, and with what the members' other columns explain taken out.
        forms = [self._values]
        if isinstance(self._encoding, Curve):
            forms.insert(0, self._values - self._explained)
        members = Members(self._grouping, self._known)
        with single_threaded_blas():
            found = suggest(members, self._likeness, forms, rows, past_only, rng)
        if found is None:
            return None

        def in_all_rows(values: np.ndarray) -> np.ndarray:
            full = np.zeros((len(self._known), *values.shape[1:]), values.dtype)
            full[rows] = values
            return full if stands_for is None else full[stands_for]

        label = f"{label_text(self._name)} in the group"
        return FromGroup(
            {_Suggested(self._name, n): in_all_rows(each) for n, each in enumerate(found.values)},
            self._encoding,
            in_all_rows(~self._known[rows] & self._any_drawn),
            Variable(label, in_all_rows(found.open), target=t),
        )


def _explained(
    values: np.ndarray, known: np.ndarray, features: Features, predictors: Sequence[Hashable]
) -> np.ndarray:
    """(N, features) by least squares, with next to no penalty.

    Predictors that tell the groups apart must leave them no likeness at all.
    """
    matrix = features.matrix(predictors, np.ones(len(known), np.bool_))
    places = np.flatnonzero(known[matrix.rows])[:_SAMPLE]
    x = matrix.x[:, places].astype(float)
    y = values[matrix.rows[places]].astype(float)
    centre = x.mean(axis=1)
    x -= centre[:, None]
    penalty = 1 + 100 * (len(x) / len(places)) ** 2 * len(x)  # large only if rows are few
    explained = np.empty_like(values)
    with single_threaded_blas():
        slopes = np.linalg.solve(x @ x.T + penalty * np.eye(len(x)), x @ y)
        fitted = slopes.T.astype(np.float32) @ matrix.x
    for own, each, level in zip(explained.T, fitted, y.mean(axis=0) - centre @ slopes, strict=True):
        own[matrix.rows] = each + np.float32(level)
    return explained
