"""What balance costs: some recipients lie beyond their donors, and the others make up for them.

The totals are then kept, while the others' values are far from their truth.

    cause    λ is the direction in which balance moved the donors. Recipient j's part in causing
             that is -d_j λᵀ(Σ_i ψ_ij x_i - x_j), by which its donors still fall short of it.
    effect   the others' expected total under ψ, less their total from their few nearest donors

λ is taken to first order from the donors' move, so that it is the same for every solver, and also
exists where balance was relaxed.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._compute.parallel import single_threaded_blas, spans
from bknn_opt._compute.slopes import Slopes
from bknn_opt._engine.records import Calibrated, Record
from bknn_opt._problem import Cells
from bknn_opt._survey.groups import ActiveClass
from bknn_opt._survey.matching import BalanceColumn
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import MAX_LEVELS, as_days, as_levels
from bknn_opt.errors import InputError

_NEAREST = 3  # donors of each recipient, which stand for its truth
_AROUND = 10  # donors of each recipient, whose scatter shows what chance can do
_FEWEST_OTHERS = 3
_MOST_LEVELS = 8  # of a category, the commonest
_BLOCK = 2**18  # numbers that are held at once
_SAMPLE = 2000  # recipients whose donors give the slopes of a target

# A shift is large from this share of the others' values, or this many standard deviations of the
# target. The second is for measures such as temperatures, whose zero means nothing.
_LARGE_SHARE = 0.2
_LARGE_SPREAD = 0.5
_QUICK_LOOK = 0.8  # of the least size that is asked for; a class below this is not measured
_MOSTLY_EXPLAINED = 0.5  # of a shift, by the target's slopes
_IF_BORNE_OUT = 2.0  # standard errors, which a shift must then still exceed
_BY_CHANCE = 0.005  # that any class and target shows a shift which it does not have

_MUCH = 0.1  # a recipient with this share of the shortfall is a cause
_MOST = 0.75  # further recipients are causes until all have this share together
# Where no cause has half, as when all the largest firms are missing, the lesser ones would hide the
# shift of the rest. Then the causes go on to nearly all, as long as they are few of the recipients.
_NEARLY_ALL = 0.95
_FEW = 0.15


@dataclass(frozen=True, eq=False)
class Strain:
    """The shift of one target in one class, which is beyond chance."""

    group: ActiveClass
    target: Hashable
    level: Any  # of a category, whose share has shifted; None for a number
    in_days: bool  # the target holds dates or durations
    causes: np.ndarray  # places in the table, the gravest first
    shares: np.ndarray  # of the shortfall, for each cause
    variable: BalanceColumn  # in which the causes lie furthest beyond their donors
    others: np.ndarray  # places in the table
    weights: np.ndarray  # the others' design weights
    expected: np.ndarray  # the others' values under ψ
    nearest: np.ndarray  # and the means of their nearest donors'
    size: float  # 1 is the least shift that is large

    @property
    def means(self) -> tuple[float, float]:
        """The others' weighted mean under ψ, and that from their nearest donors."""
        expected = np.average(self.expected, weights=self.weights)
        nearest = np.average(self.nearest, weights=self.weights)
        return float(expected), float(nearest)

    @property
    def shift(self) -> float:
        """As a share of what the nearest donors would give, signs aside."""
        moved = (self.weights * (self.expected - self.nearest)).sum()
        base = (self.weights * np.abs(self.nearest)).sum()
        return float(moved / base) if base else float(np.sign(moved))


def strains_in(plan: Calibrated, least: float = 1.0) -> list[Strain]:
    """Those of at least this size, by default the large ones. The largest comes first.

    There is one at most for a class and a target, and the whole stands for its classes if it can.
    """
    with single_threaded_blas():
        return sorted(_strains(plan, least), key=_size, reverse=True)


def _strains(plan: Calibrated, least: float) -> list[Strain]:
    outcomes = list(_outcomes(plan.survey))
    records = [plan.whole, *plan.records] if plan.whole else plan.records
    records = [each for each in records if _may_be_strained(each)]
    found: list[Strain] = []
    for record in records if outcomes else ():
        in_class = _InClass(plan.survey, record, least, _BY_CHANCE / len(records) / len(outcomes))
        by_target: dict[Hashable, Strain] = {}
        for strain in sorted(filter(None, map(in_class.strain, outcomes)), key=_size):
            by_target[strain.target] = strain
        found += [each for each in by_target.values() if not _repeats(each, found, plan.whole)]
    return found


def _may_be_strained(record: Record) -> bool:
    return record.status != "knn" and record.k > 1 and len(record.psi) > _FEWEST_OTHERS


def _size(strain: Strain) -> float:
    return strain.size


def _repeats(strain: Strain, found: list[Strain], whole: Record | None) -> bool:
    """Whether a strain of the whole has named the same cause."""
    return whole is not None and any(
        each.group is whole.group
        and each.target == strain.target
        and strain.causes[0] in each.causes
        for each in found
    )


class _Outcome(NamedTuple):
    """A target as numbers, or one level of a category."""

    t: int
    spread: float  # the standard deviation among the respondents
    level: Any = None
    copied: np.ndarray | None = None  # (N,) each donor's number, unless the target holds numbers
    in_days: bool = False


def _outcomes(survey: Survey) -> Iterator[_Outcome]:
    """Free text has no total, so it is left out."""
    if not survey.balancing.columns:
        return
    for t, name in enumerate(survey.step.target):
        responds = survey.roles.responds[:, t]
        series = survey.values.table.get(name, "target")
        if not survey.roles.lacks[:, t].any() or not responds.any():
            continue
        if name in survey.values.numeric:
            y = survey.values.numeric[name][responds]
            yes_or_no = survey.values.copies and ((y == 0) | (y == 1)).all()
            yes = True if series.dtype.kind == "b" else 1
            yield _Outcome(t, y.std(), yes if yes_or_no else None)
        elif (days := as_days(series)) is not None:
            # Dates have no zero of their own, so they count from the earliest.
            days = days - (0 if series.dtype.kind == "m" else days[responds].min())
            yield _Outcome(t, days[responds].std(), copied=days, in_days=True)
        else:
            yield from _levels(t, series, responds)


def _levels(t: int, series: pd.Series, responds: np.ndarray) -> Iterator[_Outcome]:
    try:
        codes, levels = as_levels(series, responds)
    except InputError:  # cells that hold lists can be copied, but not counted
        return
    if len(levels) > MAX_LEVELS:
        return
    shares = np.bincount(codes[responds]) / responds.sum()
    for code in np.argsort(-shares, kind="stable")[:_MOST_LEVELS]:
        spread = np.sqrt(shares[code] * (1 - shares[code]))
        yield _Outcome(t, spread, levels[code], codes == code)


class _InClass:
    """Measures the strain of one record, for one outcome at a time."""

    def __init__(self, survey: Survey, record: Record, least: float, by_chance: float) -> None:
        self._survey = survey
        self._least = least
        self._by_chance = by_chance
        self._record = record
        self._recipients = record.group.recipients
        self._d = survey.roles.d[self._recipients]
        real = record.donors[:, :_NEAREST] >= 0
        self._near = real / real.sum(axis=1, keepdims=True)  # equal chances for the nearest

    def strain(self, outcome: _Outcome) -> Strain | None:
        lacks = self._survey.roles.lacks[self._recipients, outcome.t]
        if lacks.sum() <= _FEWEST_OTHERS:
            return None
        expected, near_values = self._under_psi_and_nearest(outcome)
        nearest = (self._near * near_values).sum(axis=1)
        moved = expected - nearest
        amounts = self._d * (self._near * np.abs(near_values)).sum(axis=1)
        size_of = partial(self._size, outcome, amounts)

        # A quick look first, with and without the largest recipients, which may dwarf the rest.
        first_large = int((1 - _FEW) * len(amounts))
        ordinary = lacks & (amounts < np.partition(amounts, first_large)[first_large])
        looks = size_of(moved, lacks), size_of(moved, ordinary)
        if max(map(abs, looks)) < _QUICK_LOOK * self._least:
            return None

        cells = self._record.cells
        near_a = _mean_a(cells, self._near)
        expected_a = _mean_a(cells, self._record.psi)
        causes, shares, column = self._causes(cells, expected_a, near_a, lacks)
        others = lacks.copy()
        others[causes] = False
        if not len(causes) or others.sum() < max(_FEWEST_OTHERS, len(causes)):
            return None
        plain_size = size_of(moved, others)
        if abs(plain_size) < self._least:
            return None

        # Balance is meant to correct the nearest donors where they lie to one side of their
        # recipients. So the shift must also hold against their values moved to the recipients' x.
        corrected, fit = self._corrected(outcome, cells, others)
        beyond = expected - (self._near * corrected[:, :_NEAREST]).sum(axis=1)
        sizes = plain_size, size_of(beyond, others)
        size = min(map(abs, sizes))
        if sizes[0] * sizes[1] <= 0 or size < self._least:
            return None
        variance_floor = 0.0
        if outcome.level is not None:
            # A few donors may all agree, although their recipients do not.
            share = np.average((expected + nearest)[others] / 2, weights=self._d[others])
            variance_floor = share * (1 - share)
        error = self._error(corrected, others, fit, variance_floor)
        move = np.einsum("j,jq->q", self._record.problem.d[others], (expected_a - near_a)[others])
        if not self._beyond_chance((self._d * beyond)[others].sum(), error, fit, move):
            return None
        return Strain(
            group=self._record.group,
            target=self._survey.step.target[outcome.t],
            level=outcome.level,
            in_days=outcome.in_days,
            causes=self._recipients[causes],
            shares=shares,
            variable=self._survey.balancing.columns[column],
            others=self._recipients[others],
            weights=self._d[others],
            expected=expected[others],
            nearest=nearest[others],
            size=size,
        )

    def _size(
        self, outcome: _Outcome, amounts: np.ndarray, shifts: np.ndarray, members: np.ndarray
    ) -> float:
        """The members' shift, signed, as a multiple of the least that is large."""
        by_share = _LARGE_SHARE * amounts[members].sum()
        by_spread = _LARGE_SPREAD * outcome.spread * self._d[members].sum()
        large = min(by_share, by_spread) or by_spread
        return float((self._d * shifts)[members].sum() / large) if large else 0.0

    def _beyond_chance(self, shift: float, error: float, fit: Slopes, move: np.ndarray) -> bool:
        """In a noisy target, less will do if its slopes and the donors' `move` in x bear it out."""
        limit = fit.errors_by_chance(self._by_chance)
        if abs(shift) > limit * error:
            return True
        by_slopes, its_error = fit.along(move)
        borne_out = by_slopes / shift >= _MOSTLY_EXPLAINED and abs(by_slopes) > limit * its_error
        return borne_out and abs(shift) > _IF_BORNE_OUT * error

    def _values(self, outcome: _Outcome, members: Any, slots: slice = slice(None)) -> np.ndarray:
        """What some recipients would get from the donors in their lists; 0 where nothing."""
        lists = self._record.donors[members, slots]
        donors = self._record.group.rows[lists]
        recipients = self._recipients[members, None]
        if outcome.copied is None:
            values = self._survey.values.numbers(outcome.t, recipients, donors)
        else:
            values = outcome.copied[donors]
        return np.where((lists >= 0) & self._survey.roles.lacks[recipients, outcome.t], values, 0.0)

    def _under_psi_and_nearest(self, outcome: _Outcome) -> tuple[np.ndarray, np.ndarray]:
        """Each recipient's expected value, and the values of its nearest donors."""
        psi = self._record.psi
        expected = np.empty(len(psi))
        near_values = np.empty(self._near.shape)
        for span in spans(len(psi), 1 + _BLOCK // self._record.k):
            values = self._values(outcome, span)
            expected[span] = np.einsum("jc,jc->j", psi[span], values)
            near_values[span] = values[:, :_NEAREST]
        return expected, near_values

    def _causes(
        self, cells: Cells, expected_a: np.ndarray, near_a: np.ndarray, lacks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Their places among the recipients, their shares, and the column that says most."""
        lower, _ = cells.covariance(cells.psi0(), cells.d)
        covariance = np.tril(lower) + np.tril(lower, -1).T
        move = np.einsum("j,jq->q", cells.d, expected_a - near_a)
        lam = np.linalg.pinv(covariance, rtol=1e-8, hermitian=True) @ move
        shortfall = np.maximum(-cells.d * np.einsum("jq,q->j", expected_a, lam), 0) * lacks
        shares = shortfall / (shortfall.sum() or 1.0)
        order = np.argsort(-shares, kind="stable")
        shares = shares[order]
        few = np.arange(1, len(order) + 1) <= _FEW * lacks.sum()
        wanted = np.where(few & (shares[0] < 0.5), _NEARLY_ALL, _MOST)
        named = (shares > 0) & ((shares >= _MUCH) | (shares.cumsum() - shares < wanted))
        causes = order[named]
        short = np.einsum("j,jq->q", cells.d[causes], expected_a[causes])
        return causes, shares[named], int(np.abs(short).argmax())

    def _corrected(
        self, outcome: _Outcome, cells: Cells, others: np.ndarray
    ) -> tuple[np.ndarray, Slopes]:
        """The values of the donors around each recipient, moved to its x along a linear fit."""
        problem = self._record.problem
        values = self._values(outcome, slice(None), slice(_AROUND))
        factor = problem.d / self._d  # a size, where ratios to one are balanced
        members = np.flatnonzero(others)[:: 1 + others.sum() // _SAMPLE]
        lists = cells.donors[members, :_AROUND]
        donors, first = np.unique(lists[lists >= 0], return_index=True)
        y = (values[members] / factor[members, None])[lists >= 0][first]
        scale = problem.scale * (self._survey.balancing.target_of == outcome.t)
        fit = Slopes(problem.x[donors] * scale, y)
        for span, a in _in_blocks(cells, values.shape[1]):
            values[span] -= factor[span, None] * np.einsum("jcq,q->jc", a, fit.slopes)
        return values, fit

    def _error(
        self, values: np.ndarray, others: np.ndarray, fit: Slopes, variance_floor: float
    ) -> float:
        """The standard error of the nearest donors' total, as an estimate of the others' own.

        A recipient's value varies as those of the donors around it do, and so does each of theirs.
        """
        lists = self._record.donors[others, :_AROUND]
        real = lists >= 0
        counts = real.sum(axis=1)
        deviations = values[others] - values[others].mean(axis=1, where=real, keepdims=True)
        variances = (deviations**2).sum(axis=1, where=real) / np.maximum(counts - 1, 1)
        own = self._d[others] * np.sqrt(np.maximum(variances * fit.inflation, variance_floor))
        donors = self._record.group.rows[lists[:, :_NEAREST]]
        _, donor = np.unique(donors.ravel(), return_inverse=True)
        theirs = np.bincount(donor, (own[:, None] * self._near[others]).ravel())
        return float(np.sqrt((own**2).sum() + (theirs**2).sum()))


def _in_blocks(cells: Cells, slots: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of recipients, each with a_ij for the first slots of their lists."""
    for span in spans(len(cells.d), 1 + _BLOCK // (slots * cells.x.shape[1])):
        yield span, cells.of(span)._replace(donors=cells.donors[span, :slots]).a()


def _mean_a(cells: Cells, chances: np.ndarray) -> np.ndarray:
    """Σ_i chances_ij a_ij, (n_m, q). The chances may cover only the first slots of the lists."""
    blocks = _in_blocks(cells, chances.shape[1])
    return np.concatenate([np.einsum("jc,jcq->jq", chances[span], a) for span, a in blocks])
