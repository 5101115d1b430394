"""What recipients are matched on, and what is balanced."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._compute.random import substream
from bknn_opt._neighbours import robust_scale
from bknn_opt._prediction.carried import Carried
from bknn_opt._prediction.features import Encoding, Features, Matrix
from bknn_opt._prediction.missing import NormalModel, fill_missing
from bknn_opt._rules.terms import Term, Values
from bknn_opt._step import Step
from bknn_opt._survey.predicted import Fit, Predicted, add_features, fit_target
from bknn_opt._survey.roles import Roles
from bknn_opt._table.columns import MAX_COLUMNS, Variable, encode
from bknn_opt._wording import label_text
from bknn_opt.errors import InputError

_MOST_SUGGESTED = 5  # levels of a category, the commonest


@dataclass(frozen=True)
class Matching:
    variables: tuple[Variable, ...]  # that distance is measured on
    unmatched: np.ndarray  # (N,) has no auxiliary, so that any donor is as near as another
    predictors: tuple[Hashable, ...]  # the auxiliaries that were used, and any class columns
    features: Features | None = None  # of the predictors, if a prediction or a chain needed them
    fits: Mapping[int, Fit] = field(default_factory=dict)  # by the number of their target


@dataclass(frozen=True)
class FromGroup:
    """What the other members of each row's group suggest for one target."""

    t: int  # the target's number
    name: str
    predictors: Mapping[Hashable, np.ndarray]  # (N, features) each
    encoding: Encoding  # the target's, which they share
    matched_on: tuple[Variable, ...]  # beside the prediction
    carried: Carried | None  # if earlier rounds have filled some of those members
    preferred: tuple[Term, ...]  # what donors should meet, if they can
    columns: Values  # that those terms read

    def variables(self) -> list[Variable]:
        """The suggestion as columns to match on, for a step that makes no prediction."""
        *_, values = self.predictors.values()
        columns = values.T[: min(self.encoding.straight, _MOST_SUGGESTED)].astype(float)
        return [
            Variable(f"{self.name} {n}", each, target=self.t) for n, each in enumerate(columns, 1)
        ]


class Predictions:
    """A step's predictors, and the predictions of its targets from them."""

    def __init__(
        self,
        features: Features,
        step: Step,
        roles: Roles,
        seed: int,
        unused: Collection[Hashable],
        from_groups: Sequence[FromGroup] = (),
    ) -> None:
        self._step = step
        self._roles = roles
        self._seed = seed
        self._table = roles.values.for_prediction()
        added = add_features(features, roles.values.table, step)
        self.predictors = tuple(name for name in added if name not in unused)
        for each in from_groups:
            for name, values in each.predictors.items():
                features = features.beside(name, values, each.encoding)
                self.predictors += (name,)
        self.features = features
        self.unmatched = ~roles.scope  # grows with each target
        self._filled: tuple[int, Matrix, NormalModel | None] | None = None

    def matrix(self, t: int) -> Matrix:
        """The predictors of target number t where it is asked, with their missing cells filled."""
        if self._filled is None or self._filled[0] != t:
            matrix = self._unfilled(t, self._names(t), self._roles.in_fit[:, t])
            receives = self._roles.lacks[matrix.rows, t]
            with single_threaded_blas():
                rng = np.random.default_rng(fill_seed(self._seed, t))
                self._filled = t, *fill_missing(matrix, receives, rng)
        return self._filled[1]

    def fit(self, t: int) -> Fit:
        matrix = self.matrix(t)
        assert self._filled is not None
        return fit_target(
            self._table,
            self._step,
            t,
            matrix,
            self._roles.lacks[:, t],
            predictors=self._names(t),
            encodings=self.features.encodings,
            missing=self._filled[2],
        )

    def by_earlier_fit(self, t: int, fit: Fit) -> Predicted:
        """The new rows are predicted, and the others keep the predictions that they had."""
        new = self._roles.in_fit[:, t].copy()
        new[self._roles.new_rows :] = False
        matrix = self._unfilled(t, fit.predictors, new)
        lacks = self._roles.lacks[:, t]
        return fit.with_new_rows(self._table, self._step, matrix, lacks, fill_seed(self._seed, t))

    def _names(self, t: int) -> list[Hashable]:
        """Several targets share a donor, so each may predict the others."""
        return [name for name in self.predictors if name != self._step.target[t]]

    def _unfilled(self, t: int, names: Sequence[Hashable], rows: np.ndarray) -> Matrix:
        matrix = self.features.matrix(names, rows)
        # Every row has a weight, so beside other predictors it does not count as known.
        telling = [name != self._step.weights or len(names) == 1 for name in names]
        unknown = matrix.empty[np.array(telling, np.bool_)].all(axis=0)
        self.unmatched[matrix.rows[unknown & self._roles.lacks[matrix.rows, t]]] = True
        return matrix


def fill_seed(seed: int, t: int) -> int:
    """For the missing predictors of target number t. The estimator draws them again alike."""
    return substream(seed, "gaps", t)


@dataclass(frozen=True)
class BalanceColumn:
    """One balancing equation: a variable, or a level of one, over one target's recipients."""

    target: Hashable
    source: Hashable
    level: Any = None

    @property
    def name(self) -> Hashable:
        return self.source if self.level is None else f"{self.source}={label_text(self.level)}"


@dataclass(frozen=True)
class Balancing:
    targets: tuple[Hashable, ...]
    columns: tuple[BalanceColumn, ...]
    variables: tuple[Variable, ...]  # behind the columns: a variable once for each target
    weights: np.ndarray  # (N,) of the totals that are balanced
    outcomes: tuple[Variable, ...]  # further totals, which only the draw keeps, as under ψ

    @classmethod
    def of(
        cls, roles: Roles, variables: Sequence[Variable], outcomes: Sequence[Variable]
    ) -> Balancing:
        """Each variable counts for each target whose recipients have it."""
        targets = roles.values.targets
        pairs = [
            (targets[t], each)
            for t, lacking in enumerate(roles.lacks.T)
            for each in variables
            if each.target in (None, t) and (lacking & ~np.isnan(each.values)).any()
        ]
        columns = tuple(
            BalanceColumn(target, each.name, level)
            for target, each in pairs
            for level in each.levels or (None,)
        )
        if len(columns) > MAX_COLUMNS:
            raise InputError(
                f"The targets and the variables to balance make {len(columns):,} encoded columns; "
                f"the limit is {MAX_COLUMNS:,}. Name fewer in balance_on, or group their levels."
            )
        weights = roles.values.balancing_weights(roles.d)
        return cls(targets, columns, tuple(each for _, each in pairs), weights, tuple(outcomes))

    @cached_property
    def by_variable(self) -> list[np.ndarray]:
        """The columns of each pair of target and variable."""
        groups: dict[tuple[Hashable, Hashable], list[int]] = {}
        for number, column in enumerate(self.columns):
            groups.setdefault((column.target, column.source), []).append(number)
        return [np.array(group) for group in groups.values()]

    @cached_property
    def target_of(self) -> np.ndarray:
        """The number of each column's target."""
        return np.array([self.targets.index(each.target) for each in self.columns], np.int64)

    def name(self, column: int) -> str:
        each = self.columns[column]
        return f"{each.name} (for {each.target})" if len(self.targets) > 1 else f"{each.name}"

    def overall_scale(self, roles: Roles, recipients: np.ndarray) -> np.ndarray:
        """`Problem.scale` for the totals over all classes."""
        rows = np.flatnonzero(roles.scope)
        receives = np.flatnonzero(roles.lacks[rows].any(axis=1))
        scale, _ = robust_scale(encode(self.variables, rows), receives)
        d = self.weights[recipients]
        by_target = np.einsum("j,jt->t", d, roles.lacks[recipients])
        return scale * d.sum() / by_target[self.target_of]
