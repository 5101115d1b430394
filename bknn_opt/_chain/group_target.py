"""One target of a step in a table with groups: its known values, and what they suggest."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._grouping.members import Members
from bknn_opt._grouping.predictors import Dependence, Suggestion, suggest
from bknn_opt._grouping.stays import draw_stays, is_sticky
from bknn_opt._prediction.carried import Carried
from bknn_opt._prediction.features import Curve, Dummies, Encoding, Features
from bknn_opt._rules.terms import Key, Term
from bknn_opt._survey.matching import FromGroup
from bknn_opt._survey.predicted import as_predictor
from bknn_opt._table.columns import MAX_LEVELS, Columns, Variable
from bknn_opt._table.ledger import Entry
from bknn_opt._wording import label_text, listed

_SAMPLE = 30_000  # rows in the fit on the other predictors
_FEWEST = 10  # known values, for a group to tell anything
_MANY_LEVELS = 10  # of a category, from which its predictions no longer tell them all apart
_SCORES = np.linspace(-3, 3, 25)  # normal scores
_LAST_VALUE = 0.3  # the weight of its normal score in the distance, where the prediction has 1


@dataclass(frozen=True)
class _Suggested:
    """The name of a predictor that is no column."""

    target: Hashable
    within: tuple[Hashable, ...]
    form: int


@dataclass
class GroupTarget:
    """It is kept through the rounds of a step, and learns the values that each of them fills."""

    name: Hashable
    members: Members
    encoding: Encoding
    values: np.ndarray  # (N, features) the target, encoded
    explained: np.ndarray  # the same, as the row's other columns predict it
    dependence: Dependence
    quantiles: np.ndarray  # of the first feature, at the _SCORES
    observed: np.ndarray  # (N,) known before the first round
    codes: np.ndarray | None  # (N,) of the values, if recipients first draw whether they stay

    @classmethod
    def of(
        cls,
        table: Columns,
        name: Hashable,
        members: Members,
        features: Features,
        predictors: Sequence[Hashable],
        rng: np.random.Generator,
        *,
        may_stay: bool = False,
        usual_within: np.ndarray | None = None,
    ) -> GroupTarget | None:
        """None if members are no more alike than the `predictors` explain.

        `usual_within` (N,) are the codes of the people, if the members are those of one wave.
        """
        known = members.known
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
        if usual_within is not None:
            # What a household shares in a wave is how its members depart from their other waves.
            explained += _mean_of_others(values - explained, known, usual_within)
        dependence = Dependence.of(members, values - explained, rng)
        if not dependence:
            return None
        quantiles = np.quantile(values[sample, 0], list(map(NormalDist().cdf, _SCORES)))
        codes = _codes_if_sticky(variable, members, sample) if may_stay else None
        return cls(name, members, encoding, values, explained, dependence, quantiles, known, codes)

    def learn(self, entry: Entry, stands_for: np.ndarray | None) -> None:
        """Take in the cells that a round has filled."""
        if entry.values is None:
            donors = entry.donors if stands_for is None else stands_for[entry.donors]
            self.values[entry.rows] = self.values[donors]
            if self.codes is not None:
                self.codes[entry.rows] = self.codes[donors]
        elif isinstance(self.encoding, Curve):
            self.values[entry.rows] = self.encoding.encode(entry.values).T
            if self.codes is not None:
                self.codes[entry.rows] = -1
        else:  # a level that was computed has no donor to take its features from
            return
        known = self.members.known.copy()
        known[entry.rows if stands_for is None else stands_for[entry.rows]] = True
        self.members = Members(self.members.grouping, known)

    def from_group(
        self,
        t: int,
        takes_part: np.ndarray,
        stands_for: np.ndarray | None,
        past_only: bool,
        rng: np.random.Generator,
    ) -> FromGroup | None:
        """For target number t, at the recipients and respondents of a round, (N,).

        With units, `stands_for` (N,) is the one of those rows that stands for each row's unit.
        """
        order = self.members.grouping.order
        rows = order[takes_part[order]]
        # A level's indicator says exactly what the other members are. An amount is compared
        # both as it is, and with what the members' other columns explain taken out.
        is_amount = isinstance(self.encoding, Curve)
        forms = [self.values - self.explained, self.values] if is_amount else [self.values]
        with single_threaded_blas():
            found = suggest(self.members, self.dependence, forms, rows, past_only, rng)
        if found is None:
            return None

        def in_all_rows(values: np.ndarray) -> np.ndarray:
            full = np.zeros((len(self.values), *values.shape[1:]), values.dtype)
            full[rows] = values
            return full if stands_for is None else full[stands_for]

        within = self.members.grouping.groups.columns
        label = f"{label_text(self.name)} within {listed(within)}"
        matched = [Variable(f"what is unknown of {label}", in_all_rows(found.open), target=t)]
        if is_amount and (found.last >= 0).any():
            # People leave according to their last value, so a donor should have had a like one.
            has = found.last >= 0
            score = np.zeros(len(rows))
            score[has] = np.interp(self.values[found.last[has], 0], self.quantiles, _SCORES)
            matched.append(Variable(f"last {label}", in_all_rows(_LAST_VALUE * score), target=t))
        recipients = rows[~self.members.known[rows]]
        return FromGroup(
            t,
            label,
            {_Suggested(self.name, within, n): in_all_rows(v) for n, v in enumerate(found.values)},
            self.encoding,
            tuple(matched),
            self._carried(found, recipients, stands_for),
            *self._stays(recipients, stands_for, rng),
        )

    def _carried(
        self, found: Suggestion, recipients: np.ndarray, stands_for: np.ndarray | None
    ) -> Carried | None:
        drawn = ~self.observed[self.members.rows]
        if not drawn.any():
            return None
        number = np.full(len(self.values), -1)
        number[recipients] = np.arange(len(recipients))
        number = number if stands_for is None else number[stands_for]
        rows = np.flatnonzero(number >= 0)
        among_drawn = np.append(0, drawn.cumsum())
        starts, stops, slopes = found.ranges
        earlier = self.members.rows[drawn]
        return Carried(rows, number[rows], earlier, among_drawn[starts], among_drawn[stops], slopes)

    def _stays(
        self, recipients: np.ndarray, stands_for: np.ndarray | None, rng: np.random.Generator
    ) -> tuple[tuple[Term, ...], dict[Key, np.ndarray]]:
        """`FromGroup.preferred`, and the columns that it reads."""
        if self.codes is None:
            return (), {}
        members = Members(self.members.grouping, self.members.known & (self.codes >= 0))
        stays = draw_stays(members, self.codes, recipients, rng)
        code, wanted, moves = ((None, f"{each} {self.name!r}") for each in ("code", *stays._fields))
        columns: dict[Key, np.ndarray]
        columns = {code: self.codes * 1.0, wanted: stays.wanted, moves: stays.moves}
        if stands_for is not None:
            columns = {key: each[stands_for] for key, each in columns.items()}
        return (
            Term("<=", (Term("own", value=moves), Term("donor", value=moves))),
            Term("==", (Term("own", value=wanted), Term("donor", value=code))),
        ), columns


def _codes_if_sticky(variable: Variable, members: Members, sample: np.ndarray) -> np.ndarray | None:
    """Numbers may be codes, which one prediction cannot tell apart even if they are few."""
    fewest = 3 if variable.levels is None else _MANY_LEVELS
    if not fewest <= len(np.unique(variable.values[sample])) <= MAX_LEVELS:
        return None
    codes = np.where(members.known, pd.factorize(variable.values)[0], -1)
    return codes if is_sticky(members, codes) else None


def _mean_of_others(values: np.ndarray, known: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(N, features) over the other known rows with the same code, shrunk a little towards 0."""
    values = values * known[:, None]
    sums = np.column_stack([np.bincount(codes, each)[codes] for each in values.T]) - values
    return sums / (np.bincount(codes, known)[codes] - known + 0.5)[:, None]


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
