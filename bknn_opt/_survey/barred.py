"""Targets whose donors are few, or unlike the other respondents, because of missing values.

A donor needs every auxiliary, and every target that its recipient lacks. Under a skip pattern,
this selects donors by their answer: all who have `age_at_move` have `moved` = 1.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._step import required_columns
from bknn_opt._survey.groups import ImputationClass
from bknn_opt._survey.roles import Roles
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import as_levels, split_by
from bknn_opt._wording import label_text, number

_FEWEST_BARRED = 5  # below this, a share of the respondents says little
_MANY_BARRED = 1 / 3
_UNLIKE = 0.1  # the least difference in a share that counts
_BEYOND_CHANCE = 2.0  # Kolmogorov's statistic passes this once in 1,500 times
_CHANCE = 2e-3  # that some value is so scarce among the donors by luck
_BINS = 20


@dataclass(frozen=True)
class RestrictedPool:
    """The recipients of a target whose donor pools are restricted, and the worst such pool."""

    target: Hashable
    recipients: np.ndarray  # places in the table
    group: ImputationClass | None  # None if the counts are of the whole file
    donors: int
    respondents: int
    cause: Hashable  # the column that bars the most
    contrast: tuple[str, float, float] | None  # a value, its share of donors and of respondents


def restricted_pools(survey: Survey) -> Iterator[RestrictedPool]:
    """At most one for each target: in the whole file, or else in the first class with one."""
    roles = survey.roles
    wanted = roles.lacks.any(axis=0)
    barred = ~(roles.complete & roles.responds[:, wanted].all(axis=1))
    for t in np.flatnonzero(wanted).tolist():
        barred_respondents = roles.responds[:, t] & barred
        if barred_respondents.sum() < _FEWEST_BARRED:
            continue
        bins = _Bins(roles, t)
        in_scope = np.flatnonzero(roles.scope)
        parts: list[tuple[ImputationClass | None, np.ndarray]] = [(None, in_scope)]
        if survey.step.classes:
            parts += [(group, group.rows) for group in survey.active]
        for group, rows in parts:
            if barred_respondents[rows].sum() < _FEWEST_BARRED:
                continue
            if found := _worst(survey, t, rows, bins):
                yield replace(found, group=group)
                break


class _Bins:
    """A target's observed values as a few codes: its commonest levels, or ranges of amounts."""

    def __init__(self, roles: Roles, t: int) -> None:
        name = roles.values.targets[t]
        holds = roles.responds[:, t]
        self.ordered = name in roles.values.numeric
        if self.ordered:
            values = roles.values.numeric[name]
            edges = np.unique(np.quantile(values[holds], np.linspace(0, 1, _BINS), method="lower"))
            self.codes = edges.searchsorted(np.where(holds, values, edges[0]))
            self.names = [f"at most {number(edge)}" for edge in edges]
            self.names[0] = number(edges[0])
            self.values = [self.names[0], *(f"{number(edge)} or just under" for edge in edges[1:])]
        else:
            codes, levels = as_levels(roles.values.table.get(name, "a column"), holds)
            commonest = np.argsort(-np.bincount(codes[holds]), kind="stable")[:_BINS]
            self.codes = pd.Index(commonest).get_indexer(codes) % (len(commonest) + 1)
            self.names = [*(repr(label_text(levels[c])) for c in commonest), "a rare value"]
            self.values = self.names

    def shares(self, counts: np.ndarray) -> np.ndarray:
        return (counts.cumsum() if self.ordered else counts) / counts.sum()


def _worst(survey: Survey, t: int, rows: np.ndarray, bins: _Bins) -> RestrictedPool | None:
    """The most restricted pool of target number `t` among `rows`, if any is worth a warning."""
    roles = survey.roles
    respondents = rows[roles.responds[rows, t]]
    recipients = rows[roles.lacks[rows, t]]
    if not len(recipients):
        return None
    # Respondents are counted once for each pattern of what they can give.
    patterns = split_by(np.column_stack([roles.responds[respondents], roles.complete[respondents]]))
    examples = respondents[[members[0] for members in patterns]]
    codes = bins.codes[respondents]
    counts = np.array([np.bincount(codes[each], minlength=len(bins.names)) for each in patterns])
    among_all = bins.shares(counts.sum(axis=0))
    n = len(respondents)

    found = []
    for same in split_by(roles.lacks[recipients]):
        needs = roles.lacks[recipients[same[0]]]
        pool = counts[roles.may_donate(examples, needs)].sum(axis=0)
        donors = int(pool.sum())
        if not donors or n - donors < _FEWEST_BARRED:
            continue
        among_donors = bins.shares(pool)
        contrast = None
        apart = np.abs(among_donors - among_all)
        if apart.max() > max(_UNLIKE, _BEYOND_CHANCE * np.sqrt(1 / donors - 1 / n)):
            most = apart.argmax()
            contrast = bins.names[most], among_donors[most], among_all[most]
        elif (rare := _scarcest(pool, counts.sum(axis=0))) is not None:
            contrast = bins.values[rare], pool[rare] / donors, counts[:, rare].sum() / n
        if contrast or 2 * donors < n:
            found.append((same, needs, donors, contrast))
    if not found:
        return None
    _, needs, donors, contrast = max(found, key=lambda each: (bool(each[3]), len(each[0])))
    targets = [name for name, needed in zip(survey.step.target, needs, strict=True) if needed]
    required = [*required_columns(survey.step), *targets]
    table = survey.values.table
    cause = max(
        required, key=lambda name: table.get(name, "a column").iloc[respondents].isna().sum()
    )
    affected = recipients[np.concatenate([each[0] for each in found])]
    return RestrictedPool(survey.step.target[t], affected, None, donors, n, cause, contrast)


def _scarcest(pool: np.ndarray, everyone: np.ndarray) -> int | None:
    """A value, however rare, of which the pool has under half its share, and not by chance."""
    scarce = 2 * pool * everyone.sum() < everyone * pool.sum()
    if not scarce.any():
        return None
    from scipy.stats import hypergeom

    chance = np.where(scarce, hypergeom.cdf(pool, everyone.sum(), everyone, pool.sum()), 1)
    return int(chance.argmin()) if chance.min() * np.count_nonzero(everyone) < _CHANCE else None


class Barred(NamedTuple):
    """Respondents of some classes that cannot donate because they lack an auxiliary."""

    barred: int
    respondents: int
    causes: list[Hashable]  # the columns that they lack, the most often missing first


def barred_in(survey: Survey, groups: Sequence[ImputationClass]) -> Barred | None:
    """None unless they are so many as to be a likely cause of trouble."""
    roles = survey.roles
    rows = np.unique(np.concatenate([np.zeros(0, np.int64), *(group.rows for group in groups)]))
    rows = rows[roles.responds[rows][:, roles.lacks.any(axis=0)].any(axis=1)]
    barred = rows[~roles.complete[rows]]
    if not len(barred) or len(barred) < _MANY_BARRED * len(rows):
        return None
    table = survey.values.table
    missing = {name: table.missing(name)[barred].sum() for name in required_columns(survey.step)}
    causes = [name for name, count in missing.items() if count]
    causes.sort(key=lambda name: -missing[name])
    return Barred(len(barred), len(rows), causes)
