"""A column that is fixed within groups is drawn once for a unit, but estimated over its members.

So each member of a recipient unit becomes a recipient, with the unit's donors. Any other step
passes through here unchanged.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from bknn_opt._estimation.donations import Donations, NearbyValues, take
from bknn_opt._survey.survey import Survey
from bknn_opt._survey.units import Units


def counted_rows(survey: Survey) -> np.ndarray:
    """(N, targets) the rows that a step's targets are estimated over."""
    units = _by_members(survey.units)
    return units.at_members(survey.roles.asked) if units else survey.roles.asked


def drawn_rows(survey: Survey, target: Hashable) -> np.ndarray:
    """(N,) those of them whose value rests on a donor's."""
    return recipient_of(survey, survey.step.target.index(target)) >= 0


def recipient_of(survey: Survey, t: int) -> np.ndarray:
    """(N,) the recipient whose draw of target number t fills each counted row, or -1."""
    lacks = survey.roles.lacks[:, t]
    units = _by_members(survey.units)
    rows = units.leader if units else np.arange(len(lacks))
    return np.where(lacks[rows], rows, -1)


def donations_in_rows(units: Units | None, donations: Donations) -> Donations:
    if not (units := _by_members(units)):
        return donations
    places, rows = _members(units, donations.recipients.row)
    recipients = take(donations.recipients, places)
    # The members' errors are one and the same, so their variances add up to a square of sums.
    sizes = np.bincount(places)[places, None]
    recipients = recipients._replace(
        row=rows,
        prediction=recipients.prediction + units.shift(rows)[:, None],
        residual_variance=recipients.residual_variance * sizes,
    )
    places, rows = _members(units, donations.pairs.recipient)
    return Donations(recipients, take(donations.pairs, places)._replace(recipient=rows))


def nearby_in_rows(units: Units | None, nearby: NearbyValues) -> NearbyValues:
    if not (units := _by_members(units)):
        return nearby
    places, rows = _members(units, nearby.recipient)
    nearby = take(nearby, places)
    shift = units.shift(rows)[:, None]
    return NearbyValues(
        rows, nearby.donor, nearby.near_recipient + shift, nearby.near_donor + shift
    )


def _by_members(units: Units | None) -> Units | None:
    return None if units is None or units.counts_once else units


def _members(units: Units, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each member of some units, which may repeat: the unit's place among them, and its row."""
    rows = np.argsort(units.leader, kind="stable")
    starts, stops = (units.leader[rows].searchsorted(leaders, side) for side in ("left", "right"))
    sizes = stops - starts
    places = np.arange(len(leaders)).repeat(sizes)
    within_unit = np.arange(len(places)) - (sizes.cumsum() - sizes)[places]
    return places, rows[starts[places] + within_unit]
