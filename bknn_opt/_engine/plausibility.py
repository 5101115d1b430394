"""Checks that balance alone does not make: do the imputed values look like real ones?

Each gives a figure beside its reference, and passes or fails. Those of strain and of influence
have a figure only if they fail.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._compute.ranks import unit_ranks
from bknn_opt._engine.informative import shift_by_weights
from bknn_opt._engine.outlying import out_of_line
from bknn_opt._engine.records import Calibrated, DrawnRecord, Record, Run, Runs
from bknn_opt._engine.strain import strains_in
from bknn_opt._neighbours import distances
from bknn_opt._problem import at_slots
from bknn_opt._selection.sampling import independent_draws
from bknn_opt._table.columns import as_days, as_numbers
from bknn_opt._table.ledger import Entry

_SAMPLE = 2000  # recipients that a figure is taken from
_MOST_COLUMNS = 200  # that a target's associations are checked with

_STRONG = 0.6  # a rank correlation
_LOST = 0.25  # a fall in it, which must also exceed _ERRORS standard errors
_ERRORS = 3.5
_MATTERS = 0.15  # the least fall in a correlation on the scale of the whole file
_STEEP = 0.6  # a fall that matters on any scale
_WORTH_SEEING = 0.35  # a fall that is shown even if the check passes
_FEWEST_PAIRS = 20

_FAR = 0.3  # of the way from the nearest donor to a random one
_TIMES_NEAREST = 3.0
_NEAR = 0.2  # standard deviations; a donor within this is near whatever the nearest
_LONG_LIST = 25  # a neighbour list is long if it has this many donors
_SHARE_OF_DONORS = 0.25  # and holds this share of its class's donors

_FEWEST_USES = 10
_LARGE_SHARE = 0.2  # of a target's recipients' weight
_MANY_USES = 100  # times an even load; a donor used so often fails whatever its share

_LARGE_SHIFT = 0.5  # standard errors of a mean; with such a bias, 92% of intervals cover


class Check(NamedTuple):
    # "association", "distance", "donor_share", "weights", "strain", "influence", "group" or "wave"
    check: str
    target: Hashable
    subject: Any  # the other column, the class, the donor's place, the strains, or an `OutOfLine`
    value: float
    reference: float
    passed: bool

    @property
    def worth_seeing(self) -> bool:
        """Whether it passed, although an association fell far."""
        fall = np.sign(self.reference) * (self.reference - self.value)
        return self.passed and self.check == "association" and bool(fall > _WORTH_SEEING)


def check_rounds(runs: Runs, data: pd.DataFrame) -> list[tuple[Run, Check]]:
    """Each check of a step once: from the first round that fails it, or else from the first."""
    found: dict[tuple[str, Hashable], tuple[Run, Check]] = {}
    for run in runs.rounds:
        for each in check_run(run, data):
            key = each.check, each.target
            if key not in found or (found[key][1].passed and not each.passed):
                found[key] = run, each
    return list(found.values())


def check_run(run: Run, data: pd.DataFrame) -> list[Check]:
    """`data` is the completed table."""
    targets = [t for t, entry in enumerate(run.given) if len(entry.rows)]
    found = check_values(run.plan)  # first, since they are often the cause of other failures
    for t in targets:
        # This compares a value with its donor's row, which makes sense only for a copied value.
        if run.given[t].values is None:
            found += _association(run, run.given[t], data)
    if targets:
        found.append(_distance(run, run.given[targets[0]].column))
    found += [_donor_share(run, t) for t in targets]
    for t in targets:
        found += _weights(run, t)
    return found


def check_values(plan: Calibrated) -> list[Check]:
    """The failures of strain and of influence. They need no draw, but use one if it is there."""
    found = []
    strains = strains_in(plan)
    for target in plan.step.target:
        if own := tuple(each for each in strains if each.target == target):
            found.append(Check("strain", target, own, *own[0].means, False))
    for each in out_of_line(plan.survey, plan.records):
        found.append(Check("influence", each.target, each, each.total, each.without, False))
    return found


def far_donors(plan: Calibrated) -> Check | None:
    """The check of distance under ψ, if it fails."""
    check = _distance(plan, plan.step.target[0]) if plan.records else None
    return None if check is None or check.passed else check


def _association(run: Run, entry: Entry, data: pd.DataFrame) -> Iterator[Check]:
    """The check of the column whose rank correlation with the imputed values fell most.

    The values are correlated with it twice: at their donors' rows, and at their recipients'.
    Donors are the reference because they cover the recipients' range.
    """
    every = slice(None, None, math.ceil(len(entry.rows) / _SAMPLE))
    rows = entry.rows[every]
    donors = entry.donors[every]
    if len(rows) < _FEWEST_PAIRS:
        return
    in_scope = np.flatnonzero(run.survey.roles.scope)[:: 1 + len(data) // 10**5]
    everyone = np.random.default_rng(0).permutation(in_scope)[:_SAMPLE]
    used = {*run.step.target, *run.step.auxiliaries}
    places = sorted(range(data.shape[1]), key=lambda s: data.columns[s] not in used)
    places = [s for s in places if data.columns[s] not in (run.step.id, run.step.weights)]
    sample = data.iloc[np.concatenate([rows, donors, everyone]), places[:_MOST_COLUMNS]]
    numbers = {name: _ordered(values) for name, values in sample.items()}
    y = numbers.pop(entry.column, None)
    if y is None:
        return
    found = []
    given = _standardised(y, 2 * len(rows))[: len(rows)]
    for name, values in numbers.items():
        if values is None:
            continue
        own, theirs = _standardised(values, 2 * len(rows)).reshape(2, -1)
        both = ~np.isnan(own + theirs + given)
        if both.sum() < _FEWEST_PAIRS:
            continue
        own = own[both]
        theirs = theirs[both]
        ranks = unit_ranks(given[both])
        before = float(ranks @ unit_ranks(theirs))
        if abs(before) < _STRONG or np.ptp(own) == 0:
            continue
        after = float(ranks @ unit_ranks(own))
        sign = np.sign(before)
        fall = sign * (before - after)
        z_before, z_after = np.arctanh(np.clip([before, after], -0.999, 0.999))  # Fisher's z
        distinct = len(np.unique(donors[both]))
        significant = abs(z_after - z_before) > _ERRORS * np.sqrt(2 / max(distinct - 3, 1))
        # Among very similar recipients, small errors upset the ranks and nothing else.
        spreads = [np.var(given[both] - sign * each) / 2 for each in (own, theirs)]
        matters = fall > _STEEP or spreads[0] - spreads[1] > _MATTERS
        lost = bool(fall > _LOST and significant and matters)
        check = Check("association", entry.column, name, after, before, not lost)
        found.append((lost, fall, check))
    if found:
        _, _, worst = max(found, key=lambda each: each[:2])
        yield worst


def _standardised(values: np.ndarray, size: int) -> np.ndarray:
    """The first `size` values, over the standard deviation of the rest."""
    rest = values[size:][~np.isnan(values[size:])].clip(-1e100, 1e100)
    spread = rest.std() if len(rest) else 0.0
    return values[:size].clip(-1e100, 1e100) / (spread or np.nan)


def _ordered(series: pd.Series) -> np.ndarray | None:
    """Numbers, or the codes of a category that is ordered or has two levels."""
    if (values := as_numbers(series)) is not None:
        return np.where(np.isfinite(values), values, np.nan)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return as_days(series)
    codes = np.where(series.isna(), np.nan, series.cat.codes)
    return codes if series.dtype.ordered or series.nunique() == 2 else None


def _distance(run: Run | Calibrated, target: Hashable) -> Check:
    """The donors' mean distance beside the nearest ones', in the class with the longest lists."""
    record = max(run.records, key=lambda each: (each.k, len(each.psi)))
    if isinstance(record, DrawnRecord):
        chosen = record.chosen
    else:
        chosen = at_slots(record.donors, independent_draws(record.psi)(0))
    nearest, drawn, anyone = donor_distances(record, chosen).mean(axis=0)
    long = record.k >= max(_LONG_LIST, _SHARE_OF_DONORS * record.group.n_donors)
    far = drawn > _TIMES_NEAREST * nearest and drawn - nearest > _FAR * (anyone - nearest)
    climbed = long and run.step.k == "auto" and drawn > 1.5 * nearest
    passed = drawn < _NEAR or not (climbed or (long and far))
    return Check("distance", target, record.group, drawn, nearest, bool(passed))


def donor_distances(record: Record, chosen: np.ndarray) -> np.ndarray:
    """For a sample of recipients, the distances to the nearest, the chosen and a random donor."""
    problem = record.problem
    rng = np.random.default_rng(0)
    anyone = np.empty_like(chosen)
    for pool in problem.pools:
        anyone[pool.recipients] = rng.choice(pool.donors, len(pool.recipients))
    some = np.arange(0, len(chosen), math.ceil(len(chosen) / _SAMPLE))
    found = distances(problem, np.column_stack([record.donors[:, 0], chosen, anyone]), some)[some]
    return np.nan_to_num(found)


def _weights(run: Run, t: int) -> Iterator[Check]:
    if shift := shift_by_weights(run, t):
        biased = shift.beyond_chance and shift.size > _LARGE_SHIFT
        yield Check("weights", run.step.target[t], run.step.weights, shift.size, 0.0, not biased)


def _donor_share(run: Run, t: int) -> Check:
    entry = run.given[t]
    roles = run.survey.roles
    uses = np.bincount(entry.donors)
    weight = np.bincount(entry.donors, roles.d[entry.rows])
    weight = np.where(uses >= min(_FEWEST_USES, uses.max()), weight / weight.sum(), 0)
    even = max(1.0, len(entry.rows) / roles.responds[:, t].sum())
    overused = uses.max() >= _MANY_USES * even
    top = int(uses.argmax() if overused else weight.argmax())
    heavy = uses[top] >= _FEWEST_USES and (overused or weight[top] >= _LARGE_SHARE)
    return Check("donor_share", entry.column, top, weight[top], even / len(entry.rows), not heavy)
