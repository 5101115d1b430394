"""Respondents whose value is far from their peers', and harms the imputation.

Balance looks only at the auxiliaries, so it cannot see someone who reported in the wrong unit. Such
a respondent harms as a donor, and with predictive distance also by spoiling the fit.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._compute.ranks import unit_ranks
from bknn_opt._engine.records import DrawnRecord, Record
from bknn_opt._neighbours import nearest_donors
from bknn_opt._step import predicts
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import as_numbers

_NEAREST = 3  # other donors, whose median is what a recipient would have got
_NEGLIGIBLE = 1e-4  # a probability
_SUSPECTS = 10  # donors of a target that are compared with their peers
_SUSPECT_SHARE = 0.02  # of the imputed amounts
_PEERS = 40  # donors with a value other than zero
_FEWEST_PEERS = 5
_SAMPLE = 2000  # respondents who stand in for too few peers
# A value is out of line if it is so many times too large or too small, and if its logarithm is so
# many interquartile ranges beyond the quartiles of its peers'.
_TIMES_LARGER = 10.0
_TIMES_SMALLER = 300.0  # values near zero are far commoner than very large ones
_RANGES = 2.5
# Together, such donors must move the imputed total by this share of the other amounts in it, and
# by so many of its standard errors. With a heavy tail, some large value is always drawn.
_MATTERS = 0.1
_BEYOND_CHANCE = 2.0
_AS_ZERO = 1e-12  # of the largest value; some formats store zero as 5e-79
# To spoil a fit, a value must be so many times too large, and its squared deviation so many times
# the sum of the ordinary respondents'.
_TIMES_FOR_A_FIT = 50.0
_OUTWEIGHS = 3.0
_MOST_CANDIDATES = 200  # auxiliaries by which peers might be found


@dataclass(frozen=True)
class OutOfLine:
    """The donors of one target whose values are far from their peers', the gravest first."""

    target: Hashable
    donors: np.ndarray  # places in the table
    recipient: int | None  # who gets the first one's value; None if that spoils the fit
    value: float  # that this recipient gets, or else the donor's own
    nearest: float  # what the nearest others have in its place
    total: float  # the weighted total of the imputed values
    without: float  # the same, if these donors had given what the nearest others would
    drawn: bool  # or else the totals are expected ones, under ψ


class _Outlier(NamedTuple):
    donor: int
    recipient: int | None
    value: float
    nearest: float


def out_of_line(survey: Survey, records: Sequence[Record]) -> Iterator[OutOfLine]:
    """In the draw if the records have one, and otherwise under ψ."""
    for t, name in enumerate(survey.step.target):
        if not records or name not in survey.values.numeric or not _varies_enough(survey, t):
            continue
        donations = _Donations(survey, records, t)
        # A spoilt fit makes the wrong rows neighbours, and sound donors would look outlying.
        if predicts(survey.step) and (found := list(_spoiling_the_fit(survey, t))):
            yield donations.effect_of(found)
        elif found := list(donations.outliers()):
            effect = donations.effect_of(found)
            if abs(effect.total - effect.without) >= donations.least_that_matters(effect.donors):
                yield effect


def _varies_enough(survey: Survey, t: int) -> bool:
    """A quick look, which spares most columns the search for peers."""
    if not survey.roles.lacks[:, t].any():
        return False
    values = survey.values
    rates = np.abs(values.numeric[survey.step.target[t]] / values.basis)
    rates = rates[survey.roles.responds[:, t] & (rates > 0)]
    return len(rates) > _FEWEST_PEERS and rates.max() >= _TIMES_LARGER * rates.min()


class _Donations:
    """Every pair of a recipient and a donor that is drawn or may be, for one target."""

    def __init__(self, survey: Survey, records: Sequence[Record], t: int) -> None:
        self._survey = survey
        self._records = records
        self._t = t
        parts = zip(*map(self._pairs, records), strict=True)
        self._members, self._recipients, self._donors, self._beside, chances = map(
            np.concatenate, parts
        )
        self._weights = survey.roles.d[self._recipients] * chances
        self._values = self._given(self._recipients, self._donors)
        self._values_beside = self._given(self._recipients, self._beside)

    def _given(self, recipients: Any, donors: np.ndarray) -> np.ndarray:
        values = self._survey.values.numbers(self._t, recipients, donors)
        return np.where(np.abs(values) > _AS_ZERO * np.abs(values).max(initial=0), values, 0.0)

    def _pairs(self, record: Record) -> tuple[np.ndarray, ...]:
        """With each pair comes the nearest other donor in the list, if there is one."""
        group = record.group
        lacks = self._survey.roles.lacks[group.recipients, self._t]
        if isinstance(record, DrawnRecord):
            members = np.flatnonzero(lacks)
            slots = record.selected.draw.slots[members]
            chances = np.ones(len(members))
        else:
            members, slots = np.nonzero((record.psi > _NEGLIGIBLE) & lacks[:, None])
            chances = record.psi[members, slots]
        donors = record.donors[members, slots]
        beside = record.donors[members, np.where(slots == 0, min(1, record.k - 1), 0)]
        beside = np.where(beside >= 0, beside, donors)
        return members, group.recipients[members], group.rows[donors], group.rows[beside], chances

    def outliers(self) -> Iterator[_Outlier]:
        """Each donor is judged at the recipient for whom most is at stake."""
        # A value that is far too small shows only beside another donor's.
        at_stake = self._weights * np.maximum(np.abs(self._values), np.abs(self._values_beside))
        at_stake[self._values == 0] = 0
        for donor in self._suspects(np.bincount(self._donors, at_stake)):
            pair = int(np.where(self._donors == donor, at_stake, 0).argmax())
            if (nearest := self._instead(pair)) is not None:
                yield _Outlier(donor, self._recipients[pair], self._values[pair], nearest)

    def effect_of(self, outliers: Sequence[_Outlier]) -> OutOfLine:
        amounts = self._weights * self._values
        added = np.array(
            [amounts[self._donors == e.donor].sum() * (1 - e.nearest / e.value) for e in outliers]
        )
        order = np.argsort(-np.abs(added), kind="stable")
        gravest = outliers[order[0]]
        return OutOfLine(
            target=self._survey.step.target[self._t],
            donors=np.array([each.donor for each in outliers])[order],
            recipient=gravest.recipient,
            value=float(gravest.value),
            nearest=gravest.nearest,
            total=float(amounts.sum()),
            without=float(amounts.sum() - added.sum()),
            drawn=isinstance(self._records[0], DrawnRecord),
        )

    def least_that_matters(self, donors: np.ndarray) -> float:
        rest = ~np.isin(self._donors, donors)
        amount = (self._weights * np.abs(self._values))[rest].sum()
        # Half the squared difference between two near donors estimates the variance of one.
        squares = (self._values - self._values_beside) ** 2 / 2
        variances = self._weights * self._survey.roles.d[self._recipients] * squares
        variance = variances[rest & ~np.isin(self._beside, donors)].sum()
        return max(_MATTERS * amount, _BEYOND_CHANCE * np.sqrt(variance))

    def _suspects(self, at_stake: np.ndarray) -> np.ndarray:
        """The donors with most at stake. Each is set against the rest, which it may dwarf."""
        heavy = np.flatnonzero(at_stake)
        if len(heavy) > _SUSPECTS:
            heavy = heavy[np.argpartition(-at_stake[heavy], _SUSPECTS)[:_SUSPECTS]]
        rest = np.abs(self._weights * self._values)[~np.isin(self._donors, heavy)].sum()
        return np.sort(heavy[at_stake[heavy] >= _SUSPECT_SHARE * rest])

    def _instead(self, pair: int) -> float | None:
        """What the pair's recipient would get from its nearest others, if its value is far off."""
        survey = self._survey
        donor = self._donors[pair]
        recipient = self._recipients[pair]
        peers = self._nearest_to(pair)
        peers = peers[peers != donor]
        values = self._given(recipient, peers)
        if np.count_nonzero(values) < _FEWEST_PEERS:
            anyone = np.flatnonzero(survey.roles.may_donate(slice(None), [self._t]))
            peers = np.append(peers, anyone[anyone != donor][:: 1 + len(anyone) // _SAMPLE])
            values = self._given(recipient, peers)
        else:
            values = values[: np.flatnonzero(values)[:_PEERS][-1] + 1]
        value = self._values[pair]
        size = self._larger_by(donor, peers[:_NEAREST])
        # Where values take both signs, one near zero is nothing unusual.
        one_sign = not (survey.values.numeric[survey.step.target[self._t]] < 0).any()
        if _beyond(value / size, values, _TIMES_LARGER) or (
            one_sign and _beyond(value, values, 1 / _TIMES_SMALLER)
        ):
            return float(np.median(values[:_NEAREST]))
        return None

    def _nearest_to(self, pair: int) -> np.ndarray:
        """The admissible donors of one recipient, nearest first, as places in the table."""
        member = self._members[pair]
        recipient = self._recipients[pair]
        group = next(each.group for each in self._records if recipient in each.group.recipients)
        return group.rows[nearest_donors(group.problem, member, group.seed, 3 * _PEERS)]

    def _larger_by(self, donor: int, others: np.ndarray) -> float:
        """How many times the others' size a donor has, by the auxiliary in which that is most.

        A large firm has a large value, and a copy of it suits another large firm.
        """
        if not self._survey.values.copies:
            return 1.0
        ratios = [1.0]
        for variable in (*self._survey.matching.variables, *self._survey.balancing.variables):
            if variable.levels is None and (theirs := np.median(variable.values[others])) > 0:
                ratios.append(variable.values[donor] / theirs)
        return float(np.nanmax(ratios))


def _beyond(value: float, peers: np.ndarray, times: float) -> bool:
    """Whether it is so many `times` its peers', and beyond their fence. They come nearest first.

    With `times` below 1, it must be smaller than they are. Signs and zeros do not count.
    """
    side = np.sign(np.log(times))
    logs = side * np.log(np.abs(peers[peers != 0]))
    if len(logs) < _FEWEST_PEERS:
        return False
    low, middle, high = np.percentile(logs, [25, 50, 75])
    usual = max(middle, np.median(logs[:_NEAREST]))
    limit = max(high + _RANGES * (high - low), usual + side * np.log(times))
    return bool(side * np.log(abs(value)) > limit)


def _spoiling_the_fit(survey: Survey, t: int) -> Iterator[_Outlier]:
    """The respondents that outweigh all ordinary ones in least squares, beyond their size."""
    basis = survey.values.basis
    rates = survey.values.numeric[survey.step.target[t]] / basis
    rows = np.flatnonzero(survey.roles.may_donate(slice(None), [t]))
    if len(rows) < 2 * _SUSPECTS:
        return
    squares = (rates[rows] - np.median(rates[rows])) ** 2
    order = np.argpartition(-squares, _SUSPECTS)
    heavy = order[:_SUSPECTS]
    heavy = np.sort(rows[heavy[squares[heavy] > _OUTWEIGHS * squares[order[_SUSPECTS:]].sum()]])
    if not len(heavy):
        return
    size = _closest_auxiliary(survey, rates, rows)
    others = rows[np.abs(rates[rows]) > _AS_ZERO * np.abs(rates[rows]).max()]
    for row in heavy[rates[heavy] != 0]:
        peers = others[others != row]
        larger_by = 1.0
        if size is not None and not np.isnan(size[row]):
            peers = peers[np.argsort(np.abs(size[peers] - size[row]), kind="stable")[:_PEERS]]
            if (theirs := np.median(size[peers[:_NEAREST]])) > 0:
                larger_by = max(size[row] / theirs, 1.0)
        if _beyond(rates[row] / larger_by, rates[peers], _TIMES_FOR_A_FIT):
            usual = float(np.median(rates[peers]) * basis[row])
            yield _Outlier(row, None, rates[row] * basis[row], usual)


def _closest_auxiliary(survey: Survey, y: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """The numeric auxiliary whose ranks follow those of y best, among the `rows`."""
    rows = rows[:: 1 + len(rows) // _SAMPLE]
    best = None
    strongest = 0.0
    for name in survey.step.auxiliaries[:_MOST_CANDIDATES]:
        x = as_numbers(survey.values.table.get(name, "auxiliaries"))
        if x is not None and name not in survey.step.target:
            known = rows[np.isfinite(x[rows])]
            strength = abs(unit_ranks(x[known]) @ unit_ranks(y[known])) * len(known)
            if strength > strongest:
                best = x
                strongest = strength
    return best
