"""Respondents whose value is far from their peers', and harms the imputation.

Balance looks only at the auxiliaries, so it cannot see someone who reported in the wrong unit. Such
a respondent harms as a donor, and with predictive distance also by spoiling the fit.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._engine.peers import (
    FEWEST_PEERS,
    NEAREST,
    PEERS,
    SAMPLE,
    TIMES_LARGER,
    Outliers,
    beyond,
    scan,
    zeroed,
)
from bknn_opt._engine.records import DrawnRecord, Record
from bknn_opt._neighbours import nearest_donors
from bknn_opt._step import predicts
from bknn_opt._survey.survey import Survey

_NEGLIGIBLE = 1e-4  # a probability
_SUSPECTS = 10  # donors for whom the nearest others are sought, as that takes a search each
_SUSPECT_SHARE = 0.02  # of the other imputed amounts
_TIMES_SMALLER = 300.0  # values near zero are far commoner than very large ones
# Together, outlying donors must move the imputed total by this share of the other amounts in it,
# and by so many of its standard errors. With a heavy tail, some large value is always drawn.
_MATTERS = 0.1
_BEYOND_CHANCE = 2.0
_TIMES_FOR_A_FIT = 50.0  # a value that spoils a fit is so many times its peers'
_EXPLAINED = 0.3  # and its own prediction is less than this share of it
_AS_BAD = 0.01  # of the worst one's factor, from which another value is named with it


@dataclass(frozen=True)
class OutOfLine:
    """The respondents of one target whose values are far from their peers', the gravest first."""

    target: Hashable
    donors: np.ndarray  # places in the table
    recipient: int | None  # who gets the first one's value; None if they spoil the fit
    value: float  # that this recipient gets, or else the first one's own
    nearest: float  # what the nearest others have in its place
    total: float  # the weighted total of the imputed values
    without: float  # the same, if these donors had given what the nearest others would
    drawn: bool  # or else the totals are expected ones, under ψ


def out_of_line(survey: Survey, records: Sequence[Record]) -> Iterator[OutOfLine]:
    """In the draw if the records have one, and otherwise under ψ."""
    for t, name in enumerate(survey.step.target):
        if not records or name not in survey.values.numeric or not _varies_enough(survey, t):
            continue
        scanned = scan(survey, t)
        imputed = _Imputed(survey, records, t)
        # A spoilt fit makes the wrong rows neighbours, and sound donors would look outlying.
        if predicts(survey.step) and _spoil_the_fit(survey, t, scanned):
            # Far milder ones may be sound, which only a fit without the worst can show.
            times = np.abs(scanned.values / scanned.usual)
            yield imputed.effect_of(scanned.only(times > _AS_BAD * times.max()), {})
        elif effect := imputed.of_outlying_donors(scanned):
            yield effect


def _varies_enough(survey: Survey, t: int) -> bool:
    """A quick look, which spares most columns the search for peers."""
    if not survey.roles.lacks[:, t].any():
        return False
    values = survey.values
    rates = np.abs(values.numeric[survey.step.target[t]] / values.basis)
    rates = rates[survey.roles.responds[:, t] & (rates > 0)]
    return len(rates) > FEWEST_PEERS and rates.max() >= TIMES_LARGER * rates.min()


def _spoil_the_fit(survey: Survey, t: int, scanned: Outliers) -> bool:
    """Whether the grossest outliers outweigh all ordinary rows in a fit that does not explain them.

    It would explain a rare kind of unit whose values are all large.
    """
    gross = scanned.rows[np.abs(scanned.values) > _TIMES_FOR_A_FIT * np.abs(scanned.usual)]
    if not len(gross):
        return False
    rates = survey.values.numeric[survey.step.target[t]] / survey.values.basis
    predicted = survey.matching.fits[t].variables.balanced[0].values
    # Each counts by its square, as it does in the fit.
    if (predicted[gross] * rates[gross]).sum() > _EXPLAINED * (rates[gross] ** 2).sum():
        return False
    known = survey.roles.responds[:, t]
    squares = np.where(known, rates - np.median(rates[known]), 0) ** 2
    return bool(squares[gross].sum() > np.delete(squares, scanned.rows).sum())


class _Pairs(NamedTuple):
    """Pairs of a recipient and a donor, by their places in the table."""

    members: np.ndarray  # the recipient's place among those of its class
    recipients: np.ndarray
    donors: np.ndarray
    beside: np.ndarray  # the nearest other donor in the list, or the same if there is none
    chances: np.ndarray


class _Imputed:
    """Every pair of a recipient and a donor that is drawn or may be, for one target."""

    def __init__(self, survey: Survey, records: Sequence[Record], t: int) -> None:
        self._survey = survey
        self._records = records
        self._t = t
        pairs = _Pairs(*map(np.concatenate, zip(*map(self._pairs, records), strict=True)))
        self._members = pairs.members
        self._recipients = pairs.recipients
        self._donors = pairs.donors
        self._beside = pairs.beside
        self._weights = survey.roles.d[pairs.recipients] * pairs.chances
        self._values = self._given(self._recipients, self._donors)
        self._values_beside = self._given(self._recipients, self._beside)
        # A value that is far too small shows only beside another donor's.
        larger = np.maximum(np.abs(self._values), np.abs(self._values_beside))
        self._at_stake = self._weights * larger * (self._values != 0)

    def _given(self, recipients: Any, donors: np.ndarray) -> np.ndarray:
        return zeroed(self._survey.values.numbers(self._t, recipients, donors))

    def _pairs(self, record: Record) -> _Pairs:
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
        recipients = group.recipients[members]
        return _Pairs(members, recipients, group.rows[donors], group.rows[beside], chances)

    def of_outlying_donors(self, scanned: Outliers) -> OutOfLine | None:
        """The donors with most at stake are judged against their recipients' nearest others.

        The scan knows one auxiliary only. If these bear it out, the rest of it counts too.
        """
        at_stake = np.bincount(self._donors, self._at_stake, len(self._survey.data))
        sample = _heaviest(scanned.rows, at_stake)
        heavy = _heaviest(np.flatnonzero(at_stake), at_stake)
        rest = self._amount_without(np.append(heavy, scanned.rows))
        suspects = heavy[at_stake[heavy] >= _SUSPECT_SHARE * rest]
        if at_stake[scanned.rows].sum() >= _SUSPECT_SHARE * rest:
            suspects = np.union1d(suspects, sample)
        judged = {int(donor): self._judged(donor) for donor in suspects}
        confirmed = {donor: each for donor, each in judged.items() if each}
        if not confirmed:
            return None
        recipients, values, nearest = map(np.array, zip(*confirmed.values(), strict=True))
        found = Outliers(np.array(list(confirmed)), values, nearest)
        if 2 * np.isin(sample, found.rows).sum() > len(sample):
            more = scanned.only(~np.isin(scanned.rows, found.rows))
            found = Outliers(*map(np.concatenate, zip(found, more, strict=True)))
        effect = self.effect_of(found, dict(zip(confirmed, recipients.tolist(), strict=True)))
        matters = abs(effect.total - effect.without) >= self._least_that_matters(found.rows)
        return effect if matters else None

    def effect_of(self, found: Outliers, judged_at: dict[int, int]) -> OutOfLine:
        """`judged_at` has the recipient of each donor that was judged at one. Those come first."""
        amounts = self._weights * self._values
        given = np.bincount(self._donors, amounts, len(self._survey.data))[found.rows]
        added = given * (1 - found.usual / found.values)
        keys = -np.abs(found.values), -np.abs(added), ~np.isin(found.rows, list(judged_at))
        found = found.only(np.lexsort(keys))
        return OutOfLine(
            target=self._survey.step.target[self._t],
            donors=found.rows,
            recipient=judged_at.get(found.rows[0]),
            value=float(found.values[0]),
            nearest=float(found.usual[0]),
            total=float(amounts.sum()),
            without=float(amounts.sum() - added.sum()),
            drawn=isinstance(self._records[0], DrawnRecord),
        )

    def _amount_without(self, donors: np.ndarray) -> float:
        return np.abs(self._weights * self._values)[~np.isin(self._donors, donors)].sum()

    def _least_that_matters(self, donors: np.ndarray) -> float:
        # Half the squared difference between two near donors estimates the variance of one.
        squares = (self._values - self._values_beside) ** 2 / 2
        variances = self._weights * self._survey.roles.d[self._recipients] * squares
        sound = ~np.isin(self._donors, donors) & ~np.isin(self._beside, donors)
        by_chance = _BEYOND_CHANCE * np.sqrt(variances[sound].sum())
        return max(_MATTERS * self._amount_without(donors), by_chance)

    def _judged(self, donor: int) -> tuple[int, float, float] | None:
        """If its value is far off: its chief recipient, that value, and the nearest others'."""
        survey = self._survey
        pair = int(np.where(self._donors == donor, self._at_stake, 0).argmax())
        recipient = self._recipients[pair]
        peers = self._nearest_to(pair)
        peers = peers[peers != donor]
        values = self._given(recipient, peers)
        compared = values[values != 0][:PEERS]
        if len(compared) < FEWEST_PEERS:  # the whole file stands in
            anyone = np.flatnonzero(survey.roles.may_donate(slice(None), [self._t]))
            peers = np.append(peers, anyone[anyone != donor][:: 1 + len(anyone) // SAMPLE])
            values = self._given(recipient, peers)
            compared = values[values != 0]
        if len(compared) < FEWEST_PEERS:
            return None
        value = self._values[pair : pair + 1]
        far = beyond(value / self._larger_by(donor, peers[:NEAREST]), compared[None], TIMES_LARGER)
        # Where values take both signs, one near zero is nothing unusual.
        if not (survey.values.numeric[survey.step.target[self._t]] < 0).any():
            far |= beyond(value, compared[None], 1 / _TIMES_SMALLER)
        return (recipient, value[0], float(np.median(values[:NEAREST]))) if far[0] else None

    def _nearest_to(self, pair: int) -> np.ndarray:
        """The admissible donors of one recipient, nearest first, as places in the table."""
        member = self._members[pair]
        recipient = self._recipients[pair]
        group = next(each.group for each in self._records if recipient in each.group.recipients)
        return group.rows[nearest_donors(group.problem, member, group.seed, 3 * PEERS)]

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


def _heaviest(donors: np.ndarray, at_stake: np.ndarray) -> np.ndarray:
    """Those of the donors that have most at stake, and not nothing."""
    donors = donors[at_stake[donors] > 0]
    if len(donors) > _SUSPECTS:
        donors = donors[np.argpartition(-at_stake[donors], _SUSPECTS)[:_SUSPECTS]]
    return np.sort(donors)
