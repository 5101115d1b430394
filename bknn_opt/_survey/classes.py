"""Cut a survey into imputation classes, and make the `Problem` of each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.random import substream
from bknn_opt._neighbours import robust_scale, spatial_order
from bknn_opt._problem import Pool, Problem
from bknn_opt._step import Step, predicts
from bknn_opt._survey.borrowing import borrowed_rows
from bknn_opt._survey.collinear import without_rounding_noise
from bknn_opt._survey.groups import ActiveClass, ImputationClass, class_balance, constraints_of
from bknn_opt._survey.matching import Balancing, Matching
from bknn_opt._survey.pools import EditRules
from bknn_opt._survey.roles import Roles
from bknn_opt._table.columns import MISSING, Variable, encode, group_rows, split_by
from bknn_opt._wording import closest, label_text

_FITS_IN_CACHE = 20_000  # rows; a larger class is put in spatial order


def cut_into_classes(
    step: Step, seed: int, roles: Roles, matching: Matching, balancing: Balancing, rules: EditRules
) -> tuple[tuple[ImputationClass, ...], dict[Hashable, set[int]]]:
    """The classes, and for each auxiliary the rows in which it is an outlier of its class."""
    groups = group_rows(roles.values.table, step.classes, "classes", if_missing=MISSING)
    codes, labels = _merged(*groups, step.merge)
    order = np.flatnonzero(codes >= 0)
    if len(labels) > 1:
        order = order[np.argsort(codes[order], kind="stable")]
    members = np.split(order, np.bincount(codes[order]).cumsum()[:-1])
    borrowed = borrowed_rows(step, roles, matching, rules, members)
    ranks = [_row_order(matching.variables, rows) for rows in members]
    all_rows = [
        np.concatenate([own[rank], more])
        for own, rank, more in zip(members, ranks, borrowed, strict=True)
    ]
    maker = _ProblemMaker(step, roles, matching, balancing, rules, np.concatenate(all_rows))

    classes: list[ImputationClass] = []
    seen = Counter[str]()  # two labels, such as 1 and "1", may read the same
    start = 0
    for label, rows, rank in zip(labels, all_rows, ranks, strict=True):
        text = label_text(label)
        seen[text] += 1
        key = f"{seen[text]} {text}"
        if roles.lacks[rows].any():
            problem, n_donors = maker.problem(rows, slice(start, start + len(rows)), rank)
            group = ActiveClass(
                members=label,
                key=key,
                rows=rows,
                n_donors=n_donors,
                borrowed=len(rows) - len(rank),
                problem=problem,
                extended=_extended(problem, balancing.outcomes, rows, roles.lacks),
                seed=substream(seed, "ties", key),
            )
            classes.append(group)
        else:
            classes.append(ImputationClass(label, key, rows, int(roles.complete[rows].sum()), 0))
        start += len(rows)
    return tuple(classes), maker.outliers


def _row_order(variables: Sequence[Variable], rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _FITS_IN_CACHE or not variables:
        return np.arange(len(rows))
    return spatial_order(np.column_stack([variable.values[rows] for variable in variables[:12]]))


def _extended(
    problem: Problem, outcomes: Sequence[Variable], rows: np.ndarray, lacks: np.ndarray
) -> Problem:
    """The problem with a further column for each of the `outcomes`."""
    if not outcomes:
        return problem
    x = np.hstack([problem.x, encode(outcomes, rows)])
    counts = lacks[rows[problem.recipients]][:, [each.target for each in outcomes]]
    mask = np.ascontiguousarray(np.hstack([problem.mask, counts]))
    scale = np.append(problem.scale, np.ones(len(outcomes)))
    source = np.append(problem.source, np.arange(len(problem.scale), len(scale)))
    return replace(problem, x=x, raw=x, mask=mask, scale=scale, source=source)


def _merged(
    codes: np.ndarray, labels: list[Any], merge: tuple[tuple[Hashable, ...], ...]
) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """New codes, and the labels that each of them gathers."""
    if not merge:
        return codes, [(label,) for label in labels]
    if labels == ["all"]:
        raise OptionError("merge", "cannot be used without classes.")
    numbers = {label_text(label): number for number, label in enumerate(labels)}
    first = np.arange(len(labels))  # of the classes that each is merged with
    for group in merge:
        for text in map(label_text, group):
            if text not in numbers:
                raise OptionError(
                    "merge", f"names {text!r}, which is no class. {closest(text, numbers)}"
                )
        joined = np.isin(first, first[[numbers[label_text(label)] for label in group]])
        first[joined] = first[joined].min()
    members = [tuple(labels[each] for each in group) for group in split_by(first[:, None])]
    return np.append(np.unique(first, return_inverse=True)[1], -1)[codes], members


class _ProblemMaker:
    """Encodes the columns for distance, z, and for balance, x, once for the rows in `order`."""

    def __init__(
        self,
        step: Step,
        roles: Roles,
        matching: Matching,
        balancing: Balancing,
        rules: EditRules,
        order: np.ndarray,
    ) -> None:
        self._step = step
        self._roles = roles
        self._balancing = balancing
        self._rules = rules
        self.outliers: dict[Hashable, set[int]] = {}
        variables = {each.name: each for each in (*matching.variables, *balancing.variables)}
        self._names = list(variables)

        self._z = encode(matching.variables, order)
        self._same = list(map(id, balancing.variables)) == list(map(id, matching.variables))
        self._x = self._z if self._same else encode(balancing.variables, order)
        # Rounding noise is removed over all classes at once, since the overall totals need
        # collinear columns to have the same linear relation in every class.
        self._smooth_x = self._x
        if not class_balance(step).hard:
            self._smooth_x = without_rounding_noise(self._x, balancing.variables)
        self._has = np.ones((len(order), len(variables)), np.bool_)
        if not roles.complete.all():
            for place, each in enumerate(variables.values()):
                self._has[:, place] = ~np.isnan(each.values[order])

        # For each encoded column: the number of its variable, of its target, and of its source.
        self._z_variable = self._variable_numbers(matching.variables)
        self._x_variable = self._variable_numbers(balancing.variables)
        self._z_target = [each.target for each in matching.variables for _ in range(each.width)]
        sources: dict[tuple[Hashable, Any], int] = {}
        numbers = [sources.setdefault((c.source, c.level), len(sources)) for c in balancing.columns]
        self._x_source = np.array(numbers, np.int64)

    def _variable_numbers(self, variables: Sequence[Variable]) -> np.ndarray:
        numbers = [self._names.index(each.name) for each in variables for _ in range(each.width)]
        return np.array(numbers, np.int64)

    def problem(self, rows: np.ndarray, span: slice, rank: np.ndarray) -> tuple[Problem, int]:
        """A class's problem, and how many of its rows can give to someone.

        `span` is the place of its rows in the order, and `rank` covers those that are its own.
        """
        lacks = self._roles.lacks[rows]
        recipients = lacks[: len(rank)].any(axis=1).nonzero()[0]  # borrowed rows only give
        if len(rank) < len(rows):
            rank = np.append(rank, np.arange(len(rank), len(rows)))
        scale, ordinary = self._scale(rows, span, recipients)
        pools, mask, n_donors = self._pools(rows, span, recipients, ordinary)
        d = self._balancing.weights[rows[recipients]]
        if lacks.shape[1] > 1:
            # Weights are shares of all the recipients, but a target's gap is over its own.
            own = np.einsum("j,jt->t", d, lacks[recipients])[self._balancing.target_of]
            scale = scale * np.divide(d.sum(), own, out=np.ones(len(own)), where=own > 0)
        raw = self._x[span]
        x = without_rounding_noise(self._smooth_x[span], self._balancing.variables)
        if not self._roles.complete[rows].all():
            raw = np.nan_to_num(raw)
            x = np.nan_to_num(x)
        problem = Problem(
            x=x,
            raw=raw,
            z=self._z[span],
            scale=scale,
            rank=rank,
            recipients=recipients,
            d=d,
            mask=mask,
            pools=tuple(pools),
            source=self._x_source,
            euclidean=predicts(self._step),
            constraints=constraints_of(self._step),
        )
        return problem, n_donors

    def _pools(
        self, rows: np.ndarray, span: slice, recipients: np.ndarray, ordinary: np.ndarray | None
    ) -> tuple[list[Pool], np.ndarray, int]:
        """The pools, `Problem.mask`, and the number of rows that can give to someone."""
        lacks = self._roles.lacks[rows]
        has = self._has[span]
        mask = np.empty((len(recipients), self._x.shape[1]), np.bool_)
        can_give = np.zeros(len(rows), np.bool_)
        pools: list[Pool] = []
        rules = self._rules.in_class(rows)
        for members in split_by(np.concatenate([lacks[recipients], has[recipients]], axis=1)):
            row = recipients[members[0]]
            mask[members] = lacks[row, self._balancing.target_of] & has[row, self._x_variable]
            gives = self._roles.may_donate(rows, lacks[row])
            if ordinary is not None and (gives & ordinary).any():
                gives &= ordinary
            can_give |= gives
            known = has[row, self._z_variable].nonzero()[0].tolist()
            columns = tuple(s for s in known if (t := self._z_target[s]) is None or lacks[row, t])
            pools += rules.narrow(
                Pool(members, gives.nonzero()[0], columns), recipients, lacks[row]
            )
        return pools, mask, int(can_give.sum())

    def _scale(
        self, rows: np.ndarray, span: slice, recipients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """1/sd of x, and if it has outliers, the rows that may donate all the same."""
        scale, in_x = robust_scale(self._x[span], recipients)
        self._note_outliers(rows, in_x, self._x_variable)
        if not self._same and not predicts(self._step):
            self._note_outliers(rows, robust_scale(self._z[span], recipients)[1], self._z_variable)
        if in_x is None:
            return scale, None
        # Unless a recipient is as far out, such a donor would balance any total with a tiny ψ.
        only_donors = ~in_x[recipients].any(axis=0)
        return scale, np.logical_not(in_x[:, only_donors].any(axis=1))

    def _note_outliers(
        self, rows: np.ndarray, cells: np.ndarray | None, variable: np.ndarray
    ) -> None:
        if cells is not None:
            for row, column in np.argwhere(cells):
                self.outliers.setdefault(self._names[variable[column]], set()).add(rows[row])
