"""Cut a survey into classes, and make the `Problem` of each."""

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
from bknn_opt._step import predicts
from bknn_opt._survey.borrowing import borrowed_rows
from bknn_opt._survey.collinear import without_rounding_noise
from bknn_opt._survey.groups import class_balance, constraints_of
from bknn_opt._survey.pools import narrow, narrow_preferring, split_by
from bknn_opt._survey.survey import ActiveClass, Survey, SurveyClass
from bknn_opt._table.columns import MISSING, Variable, encode, group_rows
from bknn_opt._wording import closest, label_text

_FITS_IN_CACHE = 20_000  # rows; a larger class is put in spatial order


def cut_into_classes(survey: Survey, steady: list[Variable]) -> tuple[SurveyClass, ...]:
    step = survey.step
    groups = group_rows(survey.work, step.classes, "classes", gaps=MISSING)
    codes, labels = _merged(*groups, step.merge)
    order = np.flatnonzero(codes >= 0)
    if len(labels) > 1:
        order = order[np.argsort(codes[order], kind="stable")]
    own = np.split(order, np.bincount(codes[order]).cumsum()[:-1])
    lent = borrowed_rows(survey, own)
    ranks = [_row_order(survey.distance, rows) for rows in own]
    parts = [
        np.concatenate([rows[rank], more])
        for rows, rank, more in zip(own, ranks, lent, strict=True)
    ]

    encoded, seen, start = _Encoded(survey, np.concatenate(parts)), Counter[str](), 0
    classes: list[SurveyClass] = []
    for members, rows, rank in zip(labels, parts, ranks, strict=True):
        seen[text := label_text(members)] += 1
        key, borrowed = f"{seen[text]} {text}", len(rows) - len(rank)
        if survey.lacks[rows].any():
            problem, n_donors = encoded.problem(rows, slice(start, start + len(rows)), rank)
            seed = substream(survey.seed, "ties", key)
            kept = _with_steady(problem, steady, rows, survey.lacks) if steady else problem
            classes.append(ActiveClass(members, key, rows, n_donors, borrowed, problem, kept, seed))
        else:
            classes.append(SurveyClass(members, key, rows, int(survey.complete[rows].sum()), 0))
        start += len(rows)
    return tuple(classes)


def _row_order(variables: Sequence[Variable], rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _FITS_IN_CACHE or not variables:
        return np.arange(len(rows))
    return spatial_order(np.column_stack([variable.values[rows] for variable in variables[:12]]))


def _with_steady(
    problem: Problem, steady: list[Variable], rows: np.ndarray, lacks: np.ndarray
) -> Problem:
    q, x = len(problem.scale), np.hstack([problem.x, encode(steady, rows)])
    mask = np.hstack([problem.mask, lacks[rows[problem.recipients]][:, [v.target for v in steady]]])
    scale = np.append(problem.scale, np.ones(len(steady)))
    source = np.append(problem.source, np.arange(q, len(scale)))
    return replace(problem, x=x, raw=x, mask=np.ascontiguousarray(mask), scale=scale, source=source)


def _merged(
    codes: np.ndarray, labels: list[Any], merge: tuple[tuple[Hashable, ...], ...]
) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """New codes, and the labels that each of them gathers."""
    if not merge:
        return codes, [(label,) for label in labels]
    if labels == ["all"]:
        raise OptionError("merge", "cannot be used without classes.")
    numbers = {label_text(label): number for number, label in enumerate(labels)}
    leader = np.arange(len(labels))
    for group in merge:
        for text in map(label_text, group):
            if text not in numbers:
                raise OptionError(
                    "merge", f"names {text!r}, which is no class. {closest(text, numbers)}"
                )
        joined = np.isin(leader, leader[[numbers[label_text(label)] for label in group]])
        leader[joined] = leader[joined].min()
    members = [tuple(labels[each] for each in group) for group in split_by(leader[:, None])]
    return np.append(np.unique(leader, return_inverse=True)[1], -1)[codes], members


class _Encoded:
    """The columns for distance, z, and for balance, x, with their rows in class order."""

    def __init__(self, survey: Survey, order: np.ndarray) -> None:
        distance, kept = survey.distance, survey.kept
        step, variables = survey.step, {each.name: each for each in (*distance, *kept)}
        self._survey, self._names = survey, (names := list(variables))
        self._z = encode(distance, order)
        self._same = list(map(id, kept)) == list(map(id, distance))
        self._x = self._z if self._same else encode(kept, order)
        self._z_target = [each.target for each in distance for _ in range(each.width)]
        self._has = np.ones((len(order), len(names)), np.bool_)
        for place, each in enumerate(variables.values() if not survey.complete.all() else ()):
            self._has[:, place] = ~np.isnan(each.values[order])
        # For each encoded column, the number of its variable, of its target, and of its twins.
        self._z_variable, self._x_variable = (
            np.array([names.index(v.name) for v in each for _ in range(v.width)], np.int64)
            for each in (distance, kept)
        )
        self._x_target = np.array([step.target.index(c.target) for c in survey.balance], np.int64)
        seen: dict[tuple[Hashable, Any], int] = {}
        twins = [seen.setdefault((c.source, c.level), len(seen)) for c in survey.balance]
        self._twins = np.array(twins, np.int64)
        # The overall totals need one relation for all classes, which a fit in each would not give.
        self._smooth = (
            without_rounding_noise(self._x, kept) if not class_balance(step).hard else self._x
        )

    def problem(self, rows: np.ndarray, part: slice, rank: np.ndarray) -> tuple[Problem, int]:
        """A class's problem, and how many of its rows can give to someone."""
        survey, x, z, has = self._survey, self._x[part], self._z[part], self._has[part]
        lacks, complete = survey.lacks[rows], survey.complete[rows]
        recipients = lacks[: len(rank)].any(axis=1).nonzero()[0]  # borrowed rows only give
        rank = np.append(rank, np.arange(len(rank), len(rows))) if len(rank) < len(rows) else rank
        scale, tame = self._scale(rows, x, z, recipients)
        mask = np.empty((len(recipients), x.shape[1]), np.bool_)
        pools: list[Pool] = []
        can_give = np.zeros(len(x), np.bool_)
        values = {key: column[rows] for key, column in survey.rule_values.items()}
        for members in split_by(np.concatenate([lacks[recipients], has[recipients]], axis=1)):
            row = recipients[members[0]]
            mask[members] = lacks[row, self._x_target] & has[row, self._x_variable]
            gives = survey.may_donate(rows, lacks[row])
            gives = gives & tame if tame is not None and (gives & tame).any() else gives
            can_give |= gives
            known = has[row, self._z_variable].nonzero()[0].tolist()
            columns = tuple(s for s in known if (t := self._z_target[s]) is None or lacks[row, t])
            pool = Pool(members, gives.nonzero()[0], columns)
            rules = survey.rules_for(rows[row])
            if assigned := survey.assigned:
                preferred = [survey.rules_for(rows[row], terms) for terms in assigned.terms]
                choice = assigned.outcome[rows[recipients]]
                pools += narrow_preferring(pool, recipients, rules, values, choice, preferred)
            else:
                pools += narrow(pool, recipients, rules, values)
        d, x = survey.balance_weights[rows[recipients]], x if complete.all() else np.nan_to_num(x)
        if lacks.shape[1] > 1:
            # Weights are shares of all the recipients, but a target's gap is over its own.
            own = np.einsum("j,jt->t", d, lacks[recipients])[self._x_target]
            scale = scale * np.divide(d.sum(), own, out=np.ones(len(own)), where=own > 0)
        smooth = without_rounding_noise(self._smooth[part], survey.kept)
        smooth = smooth if complete.all() else np.nan_to_num(smooth)
        problem = Problem(
            smooth,
            x,
            z,
            scale,
            rank,
            recipients,
            d,
            mask,
            tuple(pools),
            self._twins,
            predicts(survey.step),
            constraints_of(survey.step),
        )
        return problem, int(can_give.sum())

    def _scale(
        self, rows: np.ndarray, x: np.ndarray, z: np.ndarray, recipients: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        """1/sd of x, and the rows that may donate despite wild values, which are noted."""
        scale, wild = robust_scale(x, recipients)
        far = None if self._same or predicts(self._survey.step) else robust_scale(z, recipients)[1]
        for cells, variable in ((wild, self._x_variable), (far, self._z_variable)):
            for row, column in () if cells is None else np.argwhere(cells):
                self._survey.wild.setdefault(self._names[variable[column]], set()).add(rows[row])
        # Unless a recipient is as wild, such a donor would balance any total with a tiny psi.
        return scale, None if wild is None else ~wild[:, ~wild[recipients].any(axis=0)].any(axis=1)
